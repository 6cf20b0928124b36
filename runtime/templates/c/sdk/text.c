// Text: C strings, UTF-8, numbers and encodings.
#include <string.h>

#include "internal.h"

text sdk_view(const char *string) { return string ? (text){(const uint8_t *)string, strlen(string), true} : (text){0}; }

text from_bytes(const void *bytes, size_t length) {
    return bytes ? (text){duplicate(bytes, length), length, true} : (text){0};
}

text from_c_string(const char *string) { return string ? from_bytes(string, strlen(string)) : (text){0}; }

static uint8_t *append(uint8_t *to, text piece) {
    if (piece.length) memcpy(to, piece.bytes, piece.length);
    return to + piece.length;
}

const char *to_c_string(text value) {
    if (!value.present || (value.length && memchr(value.bytes, 0, value.length))) return NULL;
    uint8_t *string = sdk_reserve(value.length + 1);
    *append(string, value) = 0;
    return (const char *)string;
}

bool sdk_same(text a, text b) {
    return a.present && b.present && a.length == b.length && (!a.length || !memcmp(a.bytes, b.bytes, a.length));
}

static int lower_case(uint8_t byte) { return byte >= 'A' && byte <= 'Z' ? byte + ('a' - 'A') : byte; }

bool sdk_same_ignoring_case(text a, text b) {
    if (!a.present || !b.present || a.length != b.length) return false;
    for (size_t at = 0; at < a.length; at++) {
        if (lower_case(a.bytes[at]) != lower_case(b.bytes[at])) return false;
    }
    return true;
}

size_t sdk_character_length(const uint8_t *at, const uint8_t *end) {
    if (*at < 0x80) return 1;
    size_t length = *at < 0xc2 ? 0 : *at < 0xe0 ? 2 : *at < 0xf0 ? 3 : *at < 0xf5 ? 4 : 0;
    if (!length || (size_t)(end - at) < length) return 0;
    // RFC 3629, section 4: no overlong form, no surrogate, and nothing above U+10FFFF.
    if (at[1] < (*at == 0xe0 ? 0xa0 : *at == 0xf0 ? 0x90 : 0x80)) return 0;
    if (at[1] > (*at == 0xed ? 0x9f : *at == 0xf4 ? 0x8f : 0xbf)) return 0;
    for (size_t next = 2; next < length; next++) {
        if ((at[next] & 0xc0) != 0x80) return 0;
    }
    return length;
}

bool sdk_is_utf8(text value) {
    for (size_t at = 0, length; at < value.length; at += length) {
        if (!(length = sdk_character_length(value.bytes + at, value.bytes + value.length))) return false;
    }
    return value.present;
}

bool to_number(text digits, int64_t *number) {
    *number = 0;
    size_t start = digits.length && digits.bytes[0] == '-';
    if (digits.length == start || digits.length - start > 18) return false;
    int64_t value = 0;
    for (size_t at = start; at < digits.length; at++) {
        if (digits.bytes[at] < '0' || digits.bytes[at] > '9') return false;
        value = value * 10 + (digits.bytes[at] - '0');
    }
    *number = start ? -value : value;
    return true;
}

text join(const char *separator, texts parts) {
    text between = sdk_view(separator);
    uint64_t size = 0;  // In WebAssembly, a `size_t` could overflow.
    for (size_t at = 0; at < parts.count; at++) {
        if (!parts.items[at].present) return (text){0};
        size += (uint64_t)parts.items[at].length + (at ? between.length : 0);
    }
    uint8_t *whole = sdk_reserve(size < SIZE_MAX ? (size_t)size : SIZE_MAX), *to = whole;
    for (size_t at = 0; at < parts.count; at++) to = append(at ? append(to, between) : to, parts.items[at]);
    return (text){whole, (size_t)size, true};
}

const char *sdk_sentence(const char *before, text middle, const char *after) {
    text parts[] = {sdk_view(before), middle.present ? middle : TEXT(""), sdk_view(after)};
    return to_c_string(join("", (texts){parts, 3}));
}

texts split(text whole, char separator) {
    if (!whole.present) return (texts){0};
    size_t count = 1;
    for (size_t at = 0; at < whole.length; at++) count += whole.bytes[at] == (uint8_t)separator;
    text *parts = sdk_reserve_many(count, sizeof *parts), *part = parts;
    *part = (text){whole.bytes, 0, true};
    for (size_t at = 0; at < whole.length; at++) {
        if (whole.bytes[at] == (uint8_t)separator) *++part = (text){whole.bytes + at + 1, 0, true};
        else part->length++;
    }
    return (texts){parts, count};
}

text hex_encode(text data) {
    if (!data.present) return data;
    uint8_t *encoded = sdk_reserve_many(data.length, 2);
    for (size_t at = 0; at < data.length; at++) {
        encoded[2 * at] = (uint8_t)"0123456789abcdef"[data.bytes[at] >> 4];
        encoded[2 * at + 1] = (uint8_t)"0123456789abcdef"[data.bytes[at] & 15];
    }
    return (text){encoded, 2 * data.length, true};
}

// The value of a letter or digit in base64, or -1.
static int alphanumeric_value(uint8_t byte) {
    if (byte >= 'A' && byte <= 'Z') return byte - 'A';
    if (byte >= 'a' && byte <= 'z') return byte - 'a' + 26;
    return byte >= '0' && byte <= '9' ? byte - '0' + 52 : -1;
}

text url_encode(text data) {
    if (!data.present) return data;
    uint8_t *encoded = sdk_reserve_many(data.length, 3), *to = encoded;
    for (size_t at = 0; at < data.length; at++) {
        uint8_t byte = data.bytes[at];
        if (alphanumeric_value(byte) >= 0 || byte == '-' || byte == '.' || byte == '_' || byte == '~') {
            *to++ = byte;
        } else {
            *to++ = '%';
            *to++ = (uint8_t)"0123456789ABCDEF"[byte >> 4];
            *to++ = (uint8_t)"0123456789ABCDEF"[byte & 15];
        }
    }
    return (text){encoded, (size_t)(to - encoded), true};
}

static text decode_base64(text encoded, char digit_62, char digit_63) {
    size_t length = encoded.length;
    if (length && length % 4 == 0 && encoded.bytes[length - 1] == '=') {
        length -= encoded.bytes[length - 2] == '=' ? 2 : 1;
    }
    if (!encoded.present || length % 4 == 1) return (text){0};
    uint8_t *decoded = sdk_reserve(length), *to = decoded;
    unsigned pending = 0, bits = 0;
    for (size_t at = 0; at < length; at++) {
        uint8_t byte = encoded.bytes[at];
        int value = byte == digit_62 ? 62 : byte == digit_63 ? 63 : alphanumeric_value(byte);
        if (value < 0) return (text){0};
        pending = pending << 6 | (unsigned)value;
        if ((bits += 6) < 8) continue;
        bits -= 8;
        *to++ = (uint8_t)(pending >> bits);
        pending &= (1u << bits) - 1;
    }
    // RFC 4648, section 3.5: the bits that are left over must be zero.
    return pending ? (text){0} : (text){decoded, (size_t)(to - decoded), true};
}

text base64_decode(text encoded) { return decode_base64(encoded, '+', '/'); }

text base64url_decode(text encoded) { return decode_base64(encoded, '-', '_'); }
