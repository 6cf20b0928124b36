// Binds wit/authenticator.wit to C. The structs have the layout of the component model's canonical ABI.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// Not terminated by NUL. What the host hands over stays valid until the call ends.
typedef struct { const char *bytes; size_t length; } text;
typedef struct { bool present; text value; } optional_text;
typedef struct { const text *items; size_t count; } texts;
typedef struct { text name, value; } pair;
typedef struct { const pair *items; size_t count; } pairs;

enum { ACTOR_USER, ACTOR_SERVICE };
// Its text must be UTF-8, and must outlive `authenticate`: not on the stack.
typedef struct { uint8_t kind; text id; pairs attributes; } actor;

#define IMPORT(interface, name) \
    __attribute__((import_module("portcullis:auth/" interface "@1.0.0"), import_name(name)))
#define TEXT(literal) ((text){literal, sizeof literal - 1})

// Yours to write: fill in `who` and return true, or return false for "not mine".
bool authenticate(pairs headers, actor *who);
// Optional: return why the configs will not do, or NULL.
const char *check_configs(void);

optional_text first_header(pairs headers, const char *lower_case_name);
// Takes the same time wherever the two differ.
bool same_text(text a, text b);

optional_text config_get(text key);
IMPORT("config", "keys") texts config_keys(void);
IMPORT("request", "method") optional_text request_method(void);
IMPORT("request", "authority") optional_text request_authority(void);
IMPORT("request", "path-with-query") optional_text request_path_with_query(void);
void reject(const char *reason);
void unavailable(const char *reason);
