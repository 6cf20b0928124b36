// One call: its headers, its verdict and its actor.
#include <string.h>

#include "internal.h"

// ---- The verdict
//
// WebAssembly has no portable longjmp, and a trap would count as a failure. So the author's code runs to its end,
// and later verdicts are dropped here: at the host, a `reject` would override the "unavailable" that led to it.

static enum { UNDECIDED, FOREIGN_JWT, NOT_MINE_FOR_GOOD, TOLD_HOST } decision;
static text reason_given;

bool sdk_decided(void) { return decision != UNDECIDED; }

void sdk_foreign_jwt(void) { decision = FOREIGN_JWT; }

bool forget_foreign_jwt(void) {
    if (decision != FOREIGN_JWT) return false;
    decision = UNDECIDED;
    return true;
}

static text printable(const char *reason) {
    text given = sdk_view(reason ? reason : "no reason given");
    uint8_t *copy = duplicate(given.bytes, given.length), *end = copy + given.length;
    for (uint8_t *at = copy; at < end;) {
        size_t length = sdk_character_length(at, end);
        if (length) at += length;
        else *at++ = '?';
    }
    return (text){copy, given.length, true};
}

static bool decide(const char *reason) {
    // A dropped verdict must not be followed by an accepted actor.
    if (decision == FOREIGN_JWT) decision = NOT_MINE_FOR_GOOD;
    if (sdk_decided()) return false;
    decision = TOLD_HOST;
    reason_given = printable(reason);
    return true;
}

actor *reject(const char *reason) {
    if (decide(reason)) host_reject(ABI_ARGS(reason_given));
    return NULL;
}

actor *unavailable(const char *reason) {
    if (decide(reason)) host_unavailable(ABI_ARGS(reason_given));
    return NULL;
}

// ---- The actor

struct actor {
    bool is_service;
    text id;
    abi_pair *attributes;
    size_t count, capacity;
};

static actor *new_actor(bool is_service, text id) {
    if (!sdk_is_utf8(id)) reject(id.present ? "the actor's id is not UTF-8" : "the actor has no id");
    return duplicate(&(actor){.is_service = is_service, .id = from_bytes(ABI_ARGS(id))}, sizeof(actor));
}

actor *user_actor(text id) { return new_actor(false, id); }

actor *service_actor(text id) { return new_actor(true, id); }

void set_attribute(actor *who, const char *name, text value) {
    if (!who || !value.present) return;
    text key = from_c_string(name);
    if (!sdk_is_utf8(key) || !sdk_is_utf8(value)) {
        reject(sdk_sentence("the attribute `", key, "` is not UTF-8"));
        return;
    }
    size_t at = 0;
    while (at < who->count && !sdk_same(sdk_lift(who->attributes[at].name), key)) at++;
    if (at == who->capacity) {
        who->capacity = 2 * who->capacity + 4;
        abi_pair *larger = sdk_reserve_many(who->capacity, sizeof *larger);
        who->attributes = at ? memcpy(larger, who->attributes, at * sizeof *larger) : larger;
    }
    if (at == who->count) who->count++;
    who->attributes[at] = (abi_pair){sdk_lower(key), sdk_lower(from_bytes(ABI_ARGS(value)))};
}

void set_attribute_list(actor *who, const char *name, texts values) { set_attribute(who, name, sdk_json_list(values)); }

void set_attribute_json(actor *who, const char *name, json value) {
    if (sdk_decided() || !value.source.length) return;
    switch (value.source.bytes[0]) {
    case 'n': return;
    case '{': panic(sdk_sentence("the attribute `", sdk_view(name), "` is an object; give text, a list or a scalar"));
    case '"': set_attribute(who, name, json_string(value)); return;
    default: set_attribute(who, name, sdk_json_compact(value));
    }
}

// ---- Headers

fields sdk_lift_headers(abi_pairs headers) {
    field *items = sdk_reserve_many(headers.count, sizeof *items);
    for (size_t at = 0; at < headers.count; at++) {
        items[at] = (field){to_c_string(sdk_lift(headers.items[at].name)), sdk_lift(headers.items[at].value)};
    }
    return (fields){items, headers.count};
}

// The index of the next header with that name, or their count.
static size_t find_header(fields headers, const char *name, size_t from) {
    text wanted = sdk_view(name);
    while (from < headers.count && !sdk_same_ignoring_case(sdk_view(headers.items[from].name), wanted)) from++;
    return from;
}

static text first_value(fields headers, const char *name) {
    size_t at = find_header(headers, name, 0);
    return at < headers.count ? headers.items[at].value : (text){0};
}

text header(const request *req, const char *name) { return first_value(req->headers, name); }

text reply_header(http_reply reply, const char *name) { return first_value(reply.headers, name); }

texts header_values(const request *req, const char *name) {
    text *values = sdk_reserve_many(req->headers.count, sizeof *values);
    size_t count = 0;
    for (size_t at = 0; (at = find_header(req->headers, name, at)) < req->headers.count; at++) {
        values[count++] = req->headers.items[at].value;
    }
    return (texts){values, count};
}

static bool is_blank(uint8_t byte) { return byte == ' ' || byte == '\t'; }

// What follows the scheme in `Authorization`. RFC 9110, section 11.1 lets the scheme be in any case.
static text after_scheme(const request *req, text scheme) {
    text value = header(req, "authorization");
    if (value.length <= scheme.length || !is_blank(value.bytes[scheme.length])) return (text){0};
    if (!sdk_same_ignoring_case((text){value.bytes, scheme.length, true}, scheme)) return (text){0};
    const uint8_t *at = value.bytes + scheme.length, *end = value.bytes + value.length;
    while (at < end && is_blank(*at)) at++;
    while (at < end && is_blank(end[-1])) end--;
    return at < end ? (text){at, (size_t)(end - at), true} : (text){0};
}

text bearer_token(const request *req) { return after_scheme(req, TEXT("bearer")); }

credentials basic_credentials(const request *req) {
    text pair = base64_decode(after_scheme(req, TEXT("basic")));
    const uint8_t *colon = pair.length ? memchr(pair.bytes, ':', pair.length) : NULL;
    if (!colon) return (credentials){0};
    size_t length = (size_t)(colon - pair.bytes);
    return (credentials){true, {pair.bytes, length, true}, {colon + 1, pair.length - length - 1, true}};
}

// ---- What the host calls

const abi_answer *sdk_authenticate(const abi_pair *headers, size_t count) {
    static abi_answer answer;
    decision = UNDECIDED;
    const actor *who = authenticate(&(request){sdk_lift_headers((abi_pairs){headers, count})});
    answer = (abi_answer){0};
    if (who && !sdk_decided()) {
        answer = (abi_answer){true, {who->is_service, sdk_lower(who->id), {who->attributes, who->count}}};
    }
    return &answer;
}

__attribute__((weak)) const char *check_configs(void) { return NULL; }

const abi_option *sdk_init(void) {
    static abi_option refusal;
    decision = UNDECIDED;
    const char *reason = check_configs();
    refusal = (abi_option){0};
    if (decision == TOLD_HOST) refusal = (abi_option){true, sdk_lower(reason_given)};
    else if (reason) refusal = (abi_option){true, sdk_lower(printable(reason))};
    return &refusal;
}
