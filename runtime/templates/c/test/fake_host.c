// Stands in for the functions that a built guest imports, so that the same SDK runs above it.
#include "fake_host.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../sdk/internal.h"

#define GIVEN(name) ((text){name, name##_length, true})
#define EACH(at) for (size_t at = 0; at < FAKE_MAX; at++)

static fake_host *current;
static outcome said;

static fake_host *host(void) {
    if (!current) panic("this function of the host works only within fake_call or fake_load");
    return current;
}

static bool is(const char *listed, text given) { return sdk_same(sdk_view(listed), given); }

static abi_option option(const char *value) { return (abi_option){value != NULL, sdk_lower(sdk_view(value))}; }

static abi_list lower_list(texts list) {
    abi_bytes *items = allocate(list.count, sizeof *items);
    for (size_t at = 0; at < list.count; at++) items[at] = sdk_lower(list.items[at]);
    return (abi_list){items, list.count};
}

static abi_pairs lower_headers(const fake_field *headers) {
    abi_pair *items = allocate(FAKE_MAX, sizeof *items);
    size_t count = 0;
    EACH(at) {
        if (!headers[at].name || !headers[at].value) continue;
        char *name = duplicate(headers[at].name, strlen(headers[at].name) + 1);
        for (char *letter = name; *letter; letter++) *letter = (char)tolower((unsigned char)*letter);
        items[count++] = (abi_pair){sdk_lower(sdk_view(name)), sdk_lower(sdk_view(headers[at].value))};
    }
    return (abi_pairs){items, count};
}

// ---- Configs, the request and the verdict

void host_config(ABI_BYTES(key), abi_option *result) {
    *result = option(NULL);
    EACH(at) {
        if (is(host()->configs[at].name, GIVEN(key))) *result = option(host()->configs[at].value);
    }
}

static int by_name(const void *a, const void *b) {
    return strcmp(to_c_string(*(const text *)a), to_c_string(*(const text *)b));
}

void host_config_keys(abi_list *result) {
    text keys[FAKE_MAX];
    size_t count = 0;
    EACH(at) {
        if (host()->configs[at].name && host()->configs[at].value) keys[count++] = sdk_view(host()->configs[at].name);
    }
    qsort(keys, count, sizeof *keys, by_name);
    *result = lower_list((texts){keys, count});
}

void host_method(abi_option *result) { *result = option(host()->method); }

void host_authority(abi_option *result) { *result = option(host()->authority); }

void host_path_with_query(abi_option *result) { *result = option(host()->path_with_query); }

void host_client_address(abi_option *result) { *result = option(host()->client_address); }

void host_client_certificate(abi_certificate *result) {
    certificate given = host()->client_certificate;
    *result = (abi_certificate){given.present, sdk_lower(given.der), sdk_lower(given.subject), lower_list(given.uris),
                                lower_list(given.dns_names)};
}

void host_reject(ABI_BYTES(reason)) { said = (outcome){.verdict = REJECTED, .reason = GIVEN(reason)}; }

void host_unavailable(ABI_BYTES(reason)) {
    if (said.verdict != REJECTED) said = (outcome){.verdict = UNAVAILABLE, .reason = GIVEN(reason)};
}

// ---- Hashes, signatures and replays

static abi_bytes listed_hash(hash_kind hash, text key, text data) {
    EACH(at) {
        const char *listed_key = host()->hashes[at].key, *hex = host()->hashes[at].hex;
        if (host()->hashes[at].hash != hash || !is(host()->hashes[at].data, data)) continue;
        if (key.present ? !is(listed_key, key) : listed_key != NULL) continue;
        size_t length = hex ? strlen(hex) : 0;
        if (!length || length % 2 || hex[strspn(hex, "0123456789abcdefABCDEF")]) panic("`hex` in `hashes` is not hex");
        uint8_t *sum = allocate(length / 2, 1);
        for (size_t byte = 0; byte < length / 2; byte++) sscanf(hex + 2 * byte, "%2hhx", sum + byte);
        return (abi_bytes){sum, length / 2};
    }
    panic(sdk_sentence("the fake host's `hashes` lack one for this data, shown as in a URL: ", url_encode(data), ""));
}

void host_digest(hash_kind hash, ABI_BYTES(data), abi_bytes *result) {
    *result = listed_hash(hash, (text){0}, GIVEN(data));
}

void host_hmac(hash_kind hash, ABI_BYTES(key), ABI_BYTES(data), abi_bytes *result) {
    *result = listed_hash(hash, GIVEN(key), GIVEN(data));
}

bool host_equal(ABI_BYTES(a), ABI_BYTES(b)) { return sdk_same(GIVEN(a), GIVEN(b)); }

static abi_check check(bool yes, bool failed, const char *error) {
    return failed ? (abi_check){.failed = true, .error = sdk_lower(sdk_view(error))} : (abi_check){.yes = yes};
}

void host_verify(ABI_BYTES(algorithm), ABI_BYTES(key), ABI_BYTES(message), ABI_BYTES(signature), abi_check *result) {
    bool yes = false, malformed = false;
    EACH(at) {
        if (!is(host()->signatures[at].key, GIVEN(key))) continue;
        malformed |= host()->signatures[at].malformed;
        yes |= is(host()->signatures[at].algorithm, GIVEN(algorithm)) &&
               is(host()->signatures[at].message, GIVEN(message)) &&
               sdk_same(host()->signatures[at].signature, GIVEN(signature));
    }
    *result = check(yes, malformed, "the key is malformed");
}

void host_verify_password(ABI_BYTES(password), ABI_BYTES(hash), abi_check *result) {
    bool yes = false, malformed = false;
    EACH(at) {
        if (!is(host()->passwords[at].hash, GIVEN(hash))) continue;
        malformed |= host()->passwords[at].malformed;
        yes |= is(host()->passwords[at].password, GIVEN(password));
    }
    *result = check(yes, malformed, "the hash is malformed");
}

void host_first_use(ABI_BYTES(key), uint32_t seconds, abi_check *result) {
    bool first = true, in_range = seconds >= 1 && seconds <= 31 * 86400;
    EACH(at) first &= !sdk_same(host()->used[at], GIVEN(key));
    bool down = host()->replay_is_down || (first && host()->used_count == FAKE_MAX);
    *result = check(first, down || !in_range, in_range ? "the table is down or full" : "`seconds` is out of range");
    if (first && !result->failed) host()->used[host()->used_count++] = from_bytes(key, key_length);
}

// ---- JWTs

static bool is_among(json value, const abi_bytes *allowed, size_t count) {
    while (count--) {
        if (sdk_same(json_string(value), sdk_lift(allowed[count]))) return true;
    }
    return false;
}

static abi_claims problem(uint8_t kind, const char *reason) {
    return (abi_claims){.failed = true, .problem = {kind, sdk_lower(sdk_view(reason))}};
}

void host_jwt(ABI_BYTES(token), ABI_BYTES(keys), const abi_bytes *issuers, size_t issuer_count,
              const abi_bytes *audiences, size_t audience_count, abi_claims *result) {
    (void)keys;
    *result = issuer_count ? problem(ABI_JWT_FOREIGN, "") : problem(ABI_JWT_UNAVAILABLE, "the rules name no issuer");
    EACH(at) {
        if (!is(host()->tokens[at].token, GIVEN(token))) continue;
        json claims = json_parse(sdk_view(host()->tokens[at].claims)), aud = json_member(claims, "aud");
        if (!claims.present) panic("`claims` in `tokens` is not JSON");
        if (!is_among(json_member(claims, "iss"), issuers, issuer_count)) return;

        bool for_us = !audience_count || is_among(aud, audiences, audience_count);
        jsons named = json_items(aud);
        while (named.count--) for_us |= is_among(named.items[named.count], audiences, audience_count);

        fake_token_state state = host()->tokens[at].state;
        if (state == TOKEN_KEYS_DOWN || !keys_length) *result = problem(ABI_JWT_UNAVAILABLE, "there are no keys");
        else if (state == TOKEN_FORGED) *result = problem(ABI_JWT_INVALID, "the signature is wrong");
        else if (state == TOKEN_EXPIRED) *result = problem(ABI_JWT_EXPIRED, "");
        else if (!for_us) *result = problem(ABI_JWT_INVALID, "the token is for another audience");
        else *result = (abi_claims){.claims = sdk_lower(claims.source)};
    }
}

// ---- HTTP

void host_fetch(ABI_BYTES(method), ABI_BYTES(url), const abi_pair *headers, size_t header_count, ABI_BYTES(body),
                abi_reply *result) {
    if (host()->sent_count == FAKE_MAX) panic("the fake host's `sent` is full");
    field *copies = allocate(header_count, sizeof *copies);
    for (size_t at = 0; at < header_count; at++) {
        copies[at] = (field){to_c_string(sdk_lift(headers[at].name)), from_bytes(ABI_ARGS(headers[at].value))};
    }
    host()->sent[host()->sent_count++] = (http_request){
        to_c_string(GIVEN(method)), from_bytes(url, url_length), {copies, header_count}, from_bytes(body, body_length)};

    *result = (abi_reply){.failed = true, .error = sdk_lower(TEXT("the fake host's `replies` list none for it"))};
    EACH(at) {
        const char *listed_method = host()->replies[at].method;
        if (!is(host()->replies[at].url, GIVEN(url)) || !host()->replies[at].status) continue;
        if (!is(listed_method ? listed_method : "GET", GIVEN(method))) continue;
        abi_pairs listed_headers = lower_headers(host()->replies[at].headers);
        abi_bytes listed_body = sdk_lower(sdk_view(host()->replies[at].body ? host()->replies[at].body : ""));
        *result = (abi_reply){.reply = {(uint16_t)host()->replies[at].status, listed_headers, listed_body}};
    }
}

// ---- For tests

static bool is_valid_id(text id) {
    for (size_t at = 0; at < id.length; at++) {
        if (id.bytes[at] < ' ' || id.bytes[at] == 0x7f) return false;
    }
    return id.length >= 1 && id.length <= 255 && id.bytes[0] != ' ' && id.bytes[id.length - 1] != ' ';
}

outcome fake_call(fake_host *given) {
    current = given;
    said = (outcome){.verdict = NOT_MINE};
    abi_pairs headers = lower_headers(given->headers);
    const abi_answer *answer = sdk_authenticate(headers.items, headers.count);
    current = NULL;
    if (said.verdict != NOT_MINE || !answer->present) return said;
    text id = sdk_lift(answer->actor.id);
    if (!is_valid_id(id)) return (outcome){.verdict = FAILED, .reason = TEXT("the actor's id is not allowed")};
    return (outcome){ACCEPTED, {0}, id, answer->actor.is_service, sdk_lift_headers(answer->actor.attributes)};
}

const char *fake_load(fake_host *given) {
    current = given;
    const abi_option *refusal = sdk_init();
    current = NULL;
    return refusal->present ? to_c_string(sdk_lift(refusal->value)) : NULL;
}

text attribute_of(outcome got, const char *name) {
    for (size_t at = 0; at < got.attributes.count; at++) {
        if (!strcmp(got.attributes.items[at].name, name)) return got.attributes.items[at].value;
    }
    return (text){0};
}
