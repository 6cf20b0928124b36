// The Portcullis SDK for C. Three rules hold throughout:
//
// - Free nothing. What the SDK returns lasts until the call ends, and it copies what it keeps.
// - Absent text gives absent text, or false. It equals nothing, not even other absent text.
// - The first verdict stands. After `reject`, `unavailable`, a foreign JWT or a host error, your code runs on,
//   but it sends nothing, no check that can fail says yes, and what it returns is ignored.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define MUST_USE __attribute__((warn_unused_result))

// Any bytes, with no NUL at the end. `(text){0}` is absent.
typedef struct { const uint8_t *bytes; size_t length; bool present; } text;
typedef struct { const text *items; size_t count; } texts;
typedef struct { const char *name; text value; } field;
typedef struct { const field *items; size_t count; } fields;
// `source` is the value as it was written, such as `true`, `12` or `["a", "b"]`.
typedef struct { text source; bool present; } json;
typedef struct { const json *items; size_t count; } jsons;

// TEXT("a"), LIST(TEXT("a"), b) and FIELDS({"accept", TEXT("a")}, {"x-key", b}).
#define TEXT(literal) ((text){(const uint8_t *)"" literal, sizeof(literal) - 1, true})
#define LIST(...) ((texts){ITEMS_OF(text, __VA_ARGS__)})
#define FIELDS(...) ((fields){ITEMS_OF(field, __VA_ARGS__)})
#define ITEMS_OF(type, ...) \
    duplicate((type[]){__VA_ARGS__}, sizeof((type[]){__VA_ARGS__})), sizeof((type[]){__VA_ARGS__}) / sizeof(type)

// ---- Yours to write

typedef struct { fields headers; } request;
typedef struct actor actor;

// Return an actor, or NULL for "not mine".
actor *authenticate(const request *req);
// Optional, and run once at load. Return why the configs will not do, or NULL. A verdict also refuses them.
const char *check_configs(void);

// ---- The answer

// An id that is absent or not UTF-8 rejects, and so does an attribute that is not UTF-8.
actor *user_actor(text id);
actor *service_actor(text id);
// An absent value is left out.
void set_attribute(actor *who, const char *name, text value);
void set_attribute_list(actor *who, const char *name, texts values);
// A string goes as it is, and a list, number or boolean as compact JSON. Null is left out. An object panics.
void set_attribute_json(actor *who, const char *name, json value);

// Both return NULL, for `return reject("...")`. The operator sees the reason, so put no secret in it.
actor *reject(const char *reason);
actor *unavailable(const char *reason);
// Stops at once as a failure of the guest, as a failed `assert` does.
_Noreturn void panic(const char *reason);

// ---- The request

typedef struct { bool present; text der, subject; texts uris, dns_names; } certificate;
typedef struct { bool present; text user, password; } credentials;

// The first value. The name may be in any letter case.
text header(const request *req, const char *name);
texts header_values(const request *req, const char *name);
text bearer_token(const request *req);
credentials basic_credentials(const request *req);
// Each of these five that a call reads joins the key under which its answer is remembered.
text request_method(const request *req);
text request_authority(const request *req);
text request_path_with_query(const request *req);
text client_address(const request *req);
certificate client_certificate(const request *req);

// ---- Configs

// Absent if the key is not set, or is NULL.
text config(const char *key);
// One that is missing or empty gives "unavailable".
text required_config(const char *key);
texts config_keys(void);

// ---- The host's functions. An error gives "unavailable", and false or an absent result.

typedef enum { HASH_SHA1, HASH_SHA256, HASH_SHA384, HASH_SHA512 } hash_kind;

text digest(hash_kind hash, text data);
text hmac(hash_kind hash, text key, text data);
// Takes the same time whatever the two hold.
MUST_USE bool equal(text a, text b);
// `algorithm` is RS256, ES256, EdDSA or the like, and `key` is a JWK or PEM.
MUST_USE bool verify_signature(const char *algorithm, text key, text message, text signature);
// `hash` is bcrypt or Argon2.
MUST_USE bool verify_password(text password, text hash);
// True for only one call with this key within `seconds`.
MUST_USE bool first_use(text key, uint32_t seconds);

// `keys` is the URL of a key set, or the keys themselves. Name audiences, or set `any_audience`.
typedef struct { text keys; texts issuers, audiences; bool any_audience; } jwt_rules;

// The claims. An absent or foreign token gives "not mine", and an expired or invalid one rejects.
json jwt_verify(text token, jwt_rules rules);
// Takes back that "not mine", so that you can try other rules. False if there was none, or a verdict followed it.
MUST_USE bool forget_foreign_jwt(void);

// The method is GET unless set.
typedef struct { const char *method; text url; fields headers; text body; } http_request;
// The status is 0 if there was no reply.
typedef struct { int status; fields headers; text body; } http_reply;

http_reply fetch(http_request outgoing);
text reply_header(http_reply reply, const char *name);

// ---- Text

// NULL if the text is absent or holds a NUL, so that it is never taken for its prefix.
const char *to_c_string(text value);
text from_c_string(const char *string);
text from_bytes(const void *bytes, size_t length);
// An optional minus and 1 to 18 digits, so that the sum of two cannot overflow.
MUST_USE bool to_number(text digits, int64_t *number);
text join(const char *separator, texts parts);
texts split(text whole, char separator);
// In lower case.
text hex_encode(text data);
// For one part of a URL or of a form.
text url_encode(text data);
// Absent if malformed. Padding is optional.
text base64_decode(text encoded);
text base64url_decode(text encoded);

// ---- JSON

// Absent unless it is one value by RFC 8259, in UTF-8, at most 128 deep.
json json_parse(text source);
// Absent unless `object` is an object with that member. The last of a repeated name counts.
json json_member(json object, const char *name);
// None unless `list` is a list.
jsons json_items(json list);
// Absent unless `value` is a string.
text json_string(json value);

// ---- Memory that lasts until the call ends. Never NULL.

// Filled with zeros.
void *allocate(size_t count, size_t size);
void *duplicate(const void *bytes, size_t size);
