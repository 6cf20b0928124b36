#include "portcullis.h"

#include <stdlib.h>
#include <string.h>

#define EXPORT(name) __attribute__((export_name(name)))

IMPORT("config", "get") void host_get(const char *, size_t, optional_text *);
IMPORT("verdict", "reject") void host_reject(const char *, size_t);
IMPORT("verdict", "unavailable") void host_unavailable(const char *, size_t);

optional_text config_get(text key) {
    optional_text value;
    host_get(key.bytes, key.length, &value);
    return value;
}

void reject(const char *reason) { host_reject(reason, strlen(reason)); }

void unavailable(const char *reason) { host_unavailable(reason, strlen(reason)); }

bool same_text(text a, text b) {
    if (a.length != b.length) return false;
    volatile char difference = 0;
    for (size_t at = 0; at < a.length; at++) difference |= a.bytes[at] ^ b.bytes[at];
    return difference == 0;
}

optional_text first_header(pairs headers, const char *name) {
    for (size_t at = 0; at < headers.count; at++) {
        if (same_text(headers.items[at].name, (text){name, strlen(name)})) {
            return (optional_text){true, headers.items[at].value};
        }
    }
    return (optional_text){0};
}

// What the host allocated during a call, to be freed after it.
static struct block { struct block *next; _Alignas(16) char bytes[]; } *blocks;

EXPORT("cabi_realloc") void *allocate(void *old, size_t old_size, size_t align, size_t size) {
    struct block *block = malloc(sizeof *block + size);
    if (!block || align > 16) abort();
    // The WASI adapter asks for whole pages, at any time, and keeps them.
    if (size != 65536 || align < 8) {
        block->next = blocks;
        blocks = block;
    }
    if (old_size) memcpy(block->bytes, old, old_size < size ? old_size : size);
    return block->bytes;
}

EXPORT("authenticate") void *call_authenticate(const pair *headers, size_t count) {
    static struct { bool present; actor value; } result;
    result.value = (actor){0};
    result.present = authenticate((pairs){headers, count}, &result.value);
    return &result;
}

EXPORT("cabi_post_authenticate") void after_authenticate(__attribute__((unused)) void *result) {
    while (blocks) {
        struct block *next = blocks->next;
        free(blocks);
        blocks = next;
    }
}

__attribute__((weak)) const char *check_configs(void) { return NULL; }

EXPORT("init") void *call_init(void) {
    static optional_text error;
    const char *message = check_configs();
    if (message) error = (optional_text){true, {message, strlen(message)}};
    return &error;
}
