// The host's functions. Each turns an error into the call's verdict, so that none can be taken for a yes.
#include "internal.h"

static text lift_option(abi_option value) { return value.present ? sdk_lift(value.value) : (text){0}; }

static texts lift_list(abi_list list) {
    text *items = sdk_reserve_many(list.count, sizeof *items);
    for (size_t at = 0; at < list.count; at++) items[at] = sdk_lift(list.items[at]);
    return (texts){items, list.count};
}

static bool lift_check(abi_check check, const char *context) {
    if (check.failed) unavailable(sdk_sentence(context, sdk_lift(check.error), ""));
    return !check.failed && check.yes;
}

// Gives "unavailable" unless the host can take `value` as a string.
static void require_string(text value, const char *what) {
    if (!sdk_is_utf8(value)) unavailable(sdk_sentence(what, TEXT(" is "), value.present ? "not UTF-8" : "missing"));
}

// ---- Configs

text config(const char *key) {
    text name = sdk_view(key);
    abi_option value = {0};
    if (sdk_is_utf8(name)) host_config(ABI_ARGS(name), &value);
    return lift_option(value);
}

text required_config(const char *key) {
    text value = config(key);
    if (value.length) return value;
    unavailable(sdk_sentence("set `", sdk_view(key), "` in configs"));
    return (text){0};
}

texts config_keys(void) {
    abi_list keys;
    host_config_keys(&keys);
    return lift_list(keys);
}

// ---- The request line and the connection

static text ask(const request *req, void (*host)(abi_option *)) {
    (void)req;
    abi_option value;
    host(&value);
    return lift_option(value);
}

text request_method(const request *req) { return ask(req, host_method); }

text request_authority(const request *req) { return ask(req, host_authority); }

text request_path_with_query(const request *req) { return ask(req, host_path_with_query); }

text client_address(const request *req) { return ask(req, host_client_address); }

certificate client_certificate(const request *req) {
    (void)req;
    abi_certificate got;
    host_client_certificate(&got);
    if (!got.present) return (certificate){0};
    return (certificate){true, sdk_lift(got.der), sdk_lift(got.subject), lift_list(got.uris), lift_list(got.dns_names)};
}

// ---- Hashes, signatures and replays

text digest(hash_kind hash, text data) {
    if (!data.present) return (text){0};
    abi_bytes sum;
    host_digest(hash, ABI_ARGS(data), &sum);
    return sdk_lift(sum);
}

text hmac(hash_kind hash, text key, text data) {
    if (!key.present || !data.present) return (text){0};
    abi_bytes sum;
    host_hmac(hash, ABI_ARGS(key), ABI_ARGS(data), &sum);
    return sdk_lift(sum);
}

bool equal(text a, text b) { return a.present && b.present && host_equal(ABI_ARGS(a), ABI_ARGS(b)); }

bool verify_signature(const char *algorithm, text key, text message, text signature) {
    text name = sdk_view(algorithm);
    require_string(name, "the signature's algorithm");
    require_string(key, "the public key");
    if (sdk_decided() || !message.present || !signature.present) return false;
    abi_check check;
    host_verify(ABI_ARGS(name), ABI_ARGS(key), ABI_ARGS(message), ABI_ARGS(signature), &check);
    return lift_check(check, "cannot check the signature: ");
}

bool verify_password(text password, text hash) {
    require_string(hash, "the password's hash");
    if (sdk_decided() || !password.present) return false;
    abi_check check;
    host_verify_password(ABI_ARGS(password), ABI_ARGS(hash), &check);
    return lift_check(check, "cannot check the password: ");
}

bool first_use(text key, uint32_t seconds) {
    if (sdk_decided() || !key.present) return false;
    abi_check check;
    host_first_use(ABI_ARGS(key), seconds, &check);
    return lift_check(check, "cannot check for a replay: ");
}

// ---- JWTs

static const abi_bytes *lower_strings(texts list, const char *what) {
    abi_bytes *items = sdk_reserve_many(list.count, sizeof *items);
    for (size_t at = 0; at < list.count; at++) {
        require_string(list.items[at], what);
        items[at] = sdk_lower(list.items[at]);
    }
    return items;
}

json jwt_verify(text token, jwt_rules rules) {
    if (!sdk_decided() && !sdk_is_utf8(token)) sdk_foreign_jwt();
    require_string(rules.keys, "`keys` in the JWT rules");
    const abi_bytes *issuers = lower_strings(rules.issuers, "an issuer in the JWT rules");
    const abi_bytes *audiences = lower_strings(rules.audiences, "an audience in the JWT rules");
    if (!rules.audiences.count && !rules.any_audience) unavailable("the JWT rules need `audiences` or `any_audience`");
    if (sdk_decided()) return (json){0};

    abi_claims got;
    host_jwt(ABI_ARGS(token), ABI_ARGS(rules.keys), issuers, rules.issuers.count, audiences, rules.audiences.count,
             &got);
    if (!got.failed) {
        json claims = json_parse(sdk_lift(got.claims));
        if (!claims.present) reject("the token's claims cannot be read");
        return claims;
    }
    switch (got.problem.kind) {
    case ABI_JWT_FOREIGN: sdk_foreign_jwt(); break;
    case ABI_JWT_EXPIRED: reject("the token has expired"); break;
    case ABI_JWT_INVALID: reject(to_c_string(sdk_lift(got.problem.reason))); break;
    default: unavailable(to_c_string(sdk_lift(got.problem.reason)));
    }
    return (json){0};
}

// ---- HTTP

http_reply fetch(http_request outgoing) {
    text method = sdk_view(outgoing.method ? outgoing.method : "GET");
    require_string(method, "the method to fetch with");
    require_string(outgoing.url, "the URL to fetch");
    abi_pair *headers = sdk_reserve_many(outgoing.headers.count, sizeof *headers);
    for (size_t at = 0; at < outgoing.headers.count; at++) {
        text name = sdk_view(outgoing.headers.items[at].name), value = outgoing.headers.items[at].value;
        require_string(name, "the name of a header to send");
        // Without its credential, the request might get a yes that is about nobody.
        if (!value.present) unavailable(sdk_sentence("the header `", name, "` has no value to send"));
        headers[at] = (abi_pair){sdk_lower(name), sdk_lower(value)};
    }
    if (sdk_decided()) return (http_reply){0};

    abi_reply got;
    host_fetch(ABI_ARGS(method), ABI_ARGS(outgoing.url), headers, outgoing.headers.count, ABI_ARGS(outgoing.body),
               &got);
    if (got.failed) {
        unavailable(sdk_sentence("no reply: ", sdk_lift(got.error), ""));
        return (http_reply){0};
    }
    return (http_reply){got.reply.status, sdk_lift_headers(got.reply.headers), sdk_lift(got.reply.body)};
}
