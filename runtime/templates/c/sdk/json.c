// Reads JSON in place, strictly by RFC 8259, and writes the lists that attributes hold.
#include <string.h>

#include "internal.h"

enum { MAX_DEPTH = 128 };

// Each `skip_` and `take` function moves `at` past what it names, and returns false if that is not there.
typedef struct { const uint8_t *at, *end; } scanner;

static const char ESCAPE_LETTERS[] = "\"\\bfnrt/", ESCAPED_BYTES[] = "\"\\\b\f\n\r\t/";

static scanner scan(text source) {
    return source.length ? (scanner){source.bytes, source.bytes + source.length} : (scanner){0};
}

static bool next_is(const scanner *in, char byte) { return in->at != in->end && *in->at == byte; }

static bool take(scanner *in, char byte) {
    if (!next_is(in, byte)) return false;
    in->at++;
    return true;
}

static bool take_word(scanner *in, const char *word) {
    while (*word && take(in, *word)) word++;
    return !*word;
}

static void skip_space(scanner *in) {
    while (take(in, ' ') || take(in, '\n') || take(in, '\r') || take(in, '\t')) {}
}

static bool skip_digits(scanner *in) {
    const uint8_t *start = in->at;
    while (in->at != in->end && *in->at >= '0' && *in->at <= '9') in->at++;
    return in->at != start;
}

static bool skip_number(scanner *in) {
    take(in, '-');
    if (!take(in, '0') && !skip_digits(in)) return false;
    if (take(in, '.') && !skip_digits(in)) return false;
    if (!take(in, 'e') && !take(in, 'E')) return true;
    if (!take(in, '+')) take(in, '-');
    return skip_digits(in);
}

// `u` and four hex digits, or -1.
static int32_t take_utf16(scanner *in) {
    if (!take(in, 'u') || in->end - in->at < 4) return -1;
    int32_t unit = 0;
    for (int count = 0; count < 4; count++) {
        int byte = *in->at++, letter = byte | 0x20;
        if (byte >= '0' && byte <= '9') unit = unit * 16 + (byte - '0');
        else if (letter >= 'a' && letter <= 'f') unit = unit * 16 + (letter - 'a' + 10);
        else return -1;
    }
    return unit;
}

// The code point of what follows a backslash, or -1. Half of a surrogate pair has none.
static int32_t take_escape(scanner *in) {
    for (size_t at = 0; ESCAPE_LETTERS[at]; at++) {
        if (take(in, ESCAPE_LETTERS[at])) return ESCAPED_BYTES[at];
    }
    int32_t high = take_utf16(in);
    if (high < 0xd800 || high > 0xdfff) return high;
    int32_t low = high < 0xdc00 && take(in, '\\') ? take_utf16(in) : -1;
    return low >= 0xdc00 && low <= 0xdfff ? 0x10000 + ((high - 0xd800) << 10) + (low - 0xdc00) : -1;
}

// Whether none of eight bytes is a control character, a quote, a backslash or beyond ASCII. Any of those sets a top
// bit below, by itself or by a subtraction that wraps.
static bool are_plain(const uint8_t *at) {
    const uint64_t each = 0x0101010101010101;
    uint64_t word;
    memcpy(&word, at, sizeof word);
    return !((word | (word - each * ' ') | ((word ^ each * '"') - each) | ((word ^ each * '\\') - each)) & each * 0x80);
}

static bool skip_string(scanner *in) {
    if (!take(in, '"')) return false;
    for (;;) {
        // These two loops read most of a document, so they are written to save fuel.
        const uint8_t *at = in->at, *end = in->end;
        while (end - at >= 8 && are_plain(at)) at += 8;
        while (at != end && *at >= ' ' && *at < 0x80 && *at != '"' && *at != '\\') at++;
        in->at = at;
        if (at == end || *at < ' ') return false;
        if (take(in, '"')) return true;
        if (take(in, '\\')) {
            if (take_escape(in) < 0) return false;
        } else {
            in->at += sdk_character_length(at, end);
            if (in->at == at) return false;
        }
    }
}

static json take_value(scanner *in, int depth);

// A member's name and its colon.
static json take_name(scanner *in) {
    skip_space(in);
    json name = next_is(in, '"') ? take_value(in, 0) : (json){0};
    return take(in, ':') ? name : (json){0};
}

static bool skip_contents(scanner *in, char closer, int depth) {
    if (depth == MAX_DEPTH) return false;
    skip_space(in);
    if (take(in, closer)) return true;
    do {
        if (closer == '}' && !take_name(in).present) return false;
        if (!take_value(in, depth + 1).present) return false;
    } while (take(in, ','));
    return take(in, closer);
}

static bool skip_value(scanner *in, int depth) {
    if (in->at == in->end) return false;
    switch (*in->at) {
    case '"': return skip_string(in);
    case '{': return take(in, '{') && skip_contents(in, '}', depth);
    case '[': return take(in, '[') && skip_contents(in, ']', depth);
    case 't': return take_word(in, "true");
    case 'f': return take_word(in, "false");
    case 'n': return take_word(in, "null");
    default: return skip_number(in);
    }
}

// Also skips the space around it.
static json take_value(scanner *in, int depth) {
    skip_space(in);
    const uint8_t *start = in->at;
    if (!skip_value(in, depth)) return (json){0};
    json value = {{start, (size_t)(in->at - start), true}, true};
    skip_space(in);
    return value;
}

json json_parse(text source) {
    scanner in = scan(source);
    json value = take_value(&in, 0);
    return in.at == in.end ? value : (json){0};
}

static uint8_t *put_utf8(uint8_t *to, int32_t point) {
    int following = (point >= 0x80) + (point >= 0x800) + (point >= 0x10000);
    *to++ = (uint8_t)((uint8_t)"\x00\xc0\xe0\xf0"[following] | point >> 6 * following);
    while (following--) *to++ = (uint8_t)(0x80 | (point >> 6 * following & 0x3f));
    return to;
}

text json_string(json value) {
    scanner in = scan(value.source);
    if (value.source.length < 2 || !take(&in, '"')) return (text){0};
    size_t length = (size_t)(--in.end - in.at);
    if (!memchr(in.at, '\\', length)) return (text){in.at, length, true};
    // No escape is shorter than what it stands for.
    uint8_t *decoded = sdk_reserve(length), *to = decoded;
    while (in.at != in.end) {
        if (take(&in, '\\')) {
            int32_t point = take_escape(&in);
            if (point < 0) return (text){0};
            to = put_utf8(to, point);
        } else {
            *to++ = *in.at++;
        }
    }
    return (text){decoded, (size_t)(to - decoded), true};
}

json json_member(json object, const char *name) {
    scanner in = scan(object.source);
    text wanted = sdk_view(name);
    json found = {0};
    for (bool more = take(&in, '{'); more; more = take(&in, ',')) {
        json key = take_name(&in), value = take_value(&in, 1);
        if (sdk_same(json_string(key), wanted)) found = value;
    }
    return found;
}

// Counts the items, and also writes them unless `items` is NULL.
static size_t read_items(json list, json *items) {
    scanner in = scan(list.source);
    size_t count = 0;
    for (bool more = take(&in, '['); more; more = take(&in, ',')) {
        json item = take_value(&in, 1);
        if (item.present && items) items[count] = item;
        count += item.present;
    }
    return count;
}

jsons json_items(json list) {
    json *items = sdk_reserve_many(read_items(list, NULL), sizeof *items);
    return (jsons){items, read_items(list, items)};
}

// Escapes only what JSON must: at most six bytes for each, and two quotes.
static uint8_t *put_string(uint8_t *to, text string) {
    *to++ = '"';
    for (size_t at = 0; at < string.length; at++) {
        uint8_t byte = string.bytes[at];
        if (byte >= ' ' && byte != '"' && byte != '\\') {
            *to++ = byte;
            continue;
        }
        const char *known = memchr(ESCAPED_BYTES, byte, sizeof ESCAPED_BYTES - 1);
        *to++ = '\\';
        if (known) {
            *to++ = (uint8_t)ESCAPE_LETTERS[known - ESCAPED_BYTES];
        } else {
            memcpy(to, (char[]){'u', '0', '0', (char)('0' + byte / 16), "0123456789abcdef"[byte % 16]}, 5);
            to += 5;
        }
    }
    *to++ = '"';
    return to;
}

text sdk_json_list(texts strings) {
    text *items = sdk_reserve_many(strings.count, sizeof *items);
    for (size_t at = 0; at < strings.count; at++) {
        uint8_t *quoted = sdk_reserve_many(strings.items[at].length + 1, 6);
        size_t length = (size_t)(put_string(quoted, strings.items[at]) - quoted);
        items[at] = strings.items[at].present ? (text){quoted, length, true} : TEXT("null");
    }
    return join("", LIST(TEXT("["), join(",", (texts){items, strings.count}), TEXT("]")));
}

text sdk_json_compact(json value) {
    scanner in = scan(value.source);
    // What a string must escape was escaped in the source too, so nothing grows.
    uint8_t *compact = sdk_reserve(value.source.length), *to = compact;
    for (; in.at != in.end; skip_space(&in)) {
        if (next_is(&in, '"')) {
            json string = take_value(&in, 0);
            if (!string.present) return (text){0};
            to = put_string(to, json_string(string));
        } else {
            *to++ = *in.at++;
        }
    }
    return (text){compact, (size_t)(to - compact), true};
}
