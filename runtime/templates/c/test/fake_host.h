// A host for tests on this machine. It does no cryptography and has no network: it knows only what a test lists.
#pragma once

#include "../portcullis.h"

enum { FAKE_MAX = 16 };

typedef struct { const char *name, *value; } fake_field;
typedef enum { TOKEN_GENUINE, TOKEN_EXPIRED, TOKEN_FORGED, TOKEN_KEYS_DOWN } fake_token_state;

// Set what the test needs, and leave the rest zero.
typedef struct {
    fake_field configs[FAKE_MAX], headers[FAKE_MAX];
    const char *method, *authority, *path_with_query, *client_address;
    certificate client_certificate;

    // The results of `digest` (with no key) and `hmac`. A call that is not listed stops the test.
    struct { hash_kind hash; const char *key, *data, *hex; } hashes[FAKE_MAX];
    // Those that match. With `malformed`, that key or hash gives an error.
    struct { const char *algorithm, *key, *message; text signature; bool malformed; } signatures[FAKE_MAX];
    struct { const char *password, *hash; bool malformed; } passwords[FAKE_MAX];
    // Any other token is foreign. `iss` and `aud` in the JSON claims are checked against the rules; times are not.
    struct { const char *token, *claims; fake_token_state state; } tokens[FAKE_MAX];
    // Any other request gets no reply. The method is GET unless set.
    struct { const char *method, *url; int status; fake_field headers[FAKE_MAX]; const char *body; } replies[FAKE_MAX];
    bool replay_is_down;

    // Filled in by calls: the requests that the guest sent, and the keys of `first_use`, which never expire.
    http_request sent[FAKE_MAX];
    text used[FAKE_MAX];
    size_t sent_count, used_count;
} fake_host;

typedef struct {
    // FAILED is an id that is empty or too long, or holds a control character. A panic stops the test.
    enum { NOT_MINE, ACCEPTED, REJECTED, UNAVAILABLE, FAILED } verdict;
    text reason, id;
    bool is_service;
    fields attributes;
} outcome;

// Runs `authenticate`. In a test, nothing that the SDK returns is ever freed.
outcome fake_call(fake_host *host);
// Runs `check_configs`, and returns why the guest would not load, or NULL.
const char *fake_load(fake_host *host);
text attribute_of(outcome got, const char *name);
