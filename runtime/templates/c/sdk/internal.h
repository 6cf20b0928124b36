// What the SDK's files share with each other, and with the fake host.
#pragma once

#include "../portcullis.h"

// ---- wit/authenticator.wit, in the layout of the component model's canonical ABI

#ifdef __wasm__
#define IMPORT(interface, name) \
    __attribute__((import_module("portcullis:auth/" interface "@1.1.0"), import_name(name)))
#define EXPORT(name) __attribute__((export_name(name)))
#else
#define IMPORT(interface, name)
#define EXPORT(name)
#endif

typedef struct { const uint8_t *bytes; size_t length; } abi_bytes;
typedef struct { const abi_bytes *items; size_t count; } abi_list;
typedef struct { abi_bytes name, value; } abi_pair;
typedef struct { const abi_pair *items; size_t count; } abi_pairs;
typedef struct { bool present; abi_bytes value; } abi_option;
typedef struct { bool failed; union { bool yes; abi_bytes error; }; } abi_check;
typedef struct { bool present; abi_bytes der, subject; abi_list uris, dns_names; } abi_certificate;
typedef struct { bool present; struct { bool is_service; abi_bytes id; abi_pairs attributes; } actor; } abi_answer;

enum { ABI_JWT_FOREIGN, ABI_JWT_EXPIRED, ABI_JWT_INVALID, ABI_JWT_UNAVAILABLE };
typedef struct {
    bool failed;
    union { abi_bytes claims; struct { uint8_t kind; abi_bytes reason; } problem; };
} abi_claims;
typedef struct {
    bool failed;
    union { struct { uint16_t status; abi_pairs headers; abi_bytes body; } reply; abi_bytes error; };
} abi_reply;

// A string or a list is passed as two arguments.
#define ABI_BYTES(name) const uint8_t *name, size_t name##_length
#define ABI_ARGS(value) (value).bytes, (value).length

IMPORT("config", "get") void host_config(ABI_BYTES(key), abi_option *result);
IMPORT("config", "keys") void host_config_keys(abi_list *result);
IMPORT("request", "method") void host_method(abi_option *result);
IMPORT("request", "authority") void host_authority(abi_option *result);
IMPORT("request", "path-with-query") void host_path_with_query(abi_option *result);
IMPORT("connection", "client-address") void host_client_address(abi_option *result);
IMPORT("connection", "client-certificate") void host_client_certificate(abi_certificate *result);
IMPORT("verdict", "reject") void host_reject(ABI_BYTES(reason));
IMPORT("verdict", "unavailable") void host_unavailable(ABI_BYTES(reason));
IMPORT("crypto", "digest") void host_digest(hash_kind hash, ABI_BYTES(data), abi_bytes *result);
IMPORT("crypto", "hmac") void host_hmac(hash_kind hash, ABI_BYTES(key), ABI_BYTES(data), abi_bytes *result);
IMPORT("crypto", "equal") bool host_equal(ABI_BYTES(a), ABI_BYTES(b));
IMPORT("crypto", "verify")
void host_verify(ABI_BYTES(algorithm), ABI_BYTES(key), ABI_BYTES(message), ABI_BYTES(signature), abi_check *result);
IMPORT("crypto", "verify-password") void host_verify_password(ABI_BYTES(password), ABI_BYTES(hash), abi_check *result);
IMPORT("replay", "first-use") void host_first_use(ABI_BYTES(key), uint32_t seconds, abi_check *result);
IMPORT("jwt", "verify")
void host_jwt(ABI_BYTES(token), ABI_BYTES(keys), const abi_bytes *issuers, size_t issuer_count,
              const abi_bytes *audiences, size_t audience_count, abi_claims *result);
IMPORT("fetch", "send")
void host_fetch(ABI_BYTES(method), ABI_BYTES(url), const abi_pair *headers, size_t header_count, ABI_BYTES(body),
                abi_reply *result);

EXPORT("authenticate") const abi_answer *sdk_authenticate(const abi_pair *headers, size_t count);
EXPORT("init") const abi_option *sdk_init(void);

static inline abi_bytes sdk_lower(text value) { return (abi_bytes){value.bytes, value.length}; }
static inline text sdk_lift(abi_bytes value) { return (text){value.bytes, value.length, true}; }

// ---- call.c

bool sdk_decided(void);
void sdk_foreign_jwt(void);
fields sdk_lift_headers(abi_pairs headers);

// ---- runtime.c

// Room for a size that comes from data already in memory. Not filled with zeros.
void *sdk_reserve(size_t size);
void *sdk_reserve_many(size_t count, size_t size);

// ---- text.c

// Does not copy.
text sdk_view(const char *string);
// Does not hide how much of the two is the same.
bool sdk_same(text a, text b);
bool sdk_same_ignoring_case(text a, text b);
// The length of the UTF-8 character at `at`, or 0 if there is none before `end`.
size_t sdk_character_length(const uint8_t *at, const uint8_t *end);
// False for absent text. The host traps on a string that is not UTF-8.
bool sdk_is_utf8(text value);
const char *sdk_sentence(const char *before, text middle, const char *after);

// ---- json.c

text sdk_json_list(texts strings);
text sdk_json_compact(json value);
