// A call's memory, and how a guest fails.
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "internal.h"

// Most calls fit in the arena. Beside the stack it fills two pages, and so spares a fresh instance the cost of
// growing its memory. Native builds go without, so that a sanitizer sees each allocation.
#ifdef __wasm__
enum { ARENA_SIZE = 56 << 10 };
#else
enum { ARENA_SIZE = 1 };
#endif
enum { ALIGNMENT = 16 };

static _Alignas(ALIGNMENT) uint8_t arena[ARENA_SIZE];
static size_t arena_used;
static struct block { struct block *next; _Alignas(ALIGNMENT) uint8_t bytes[]; } *blocks;

static void *try_reserve(size_t size) {
    if (size > PTRDIFF_MAX - sizeof *blocks) return NULL;
    size_t rounded = (size / ALIGNMENT + 1) * ALIGNMENT;
    if (rounded <= ARENA_SIZE - arena_used) {
        arena_used += rounded;
        return arena + arena_used - rounded;
    }
    struct block *block = malloc(sizeof *block + size);
    if (!block) return NULL;
    block->next = blocks;
    blocks = block;
    return block->bytes;
}

// At `limits.memory` the host stops the guest and gives that as the reason, so this needs no `panic`, whose import
// of WASI would make every instance dearer.
void *sdk_reserve(size_t size) {
    void *room = try_reserve(size);
    if (!room) abort();
    return room;
}

// A product that overflows becomes a size that cannot be reserved.
static size_t product(size_t count, size_t size) {
    size_t total;
    return __builtin_mul_overflow(count, size, &total) ? SIZE_MAX : total;
}

void *sdk_reserve_many(size_t count, size_t size) { return sdk_reserve(product(count, size)); }

void *allocate(size_t count, size_t size) {
    void *room = try_reserve(product(count, size));
    if (!room) panic("cannot allocate that much memory");
    return memset(room, 0, count * size);
}

void *duplicate(const void *bytes, size_t size) {
    void *copy = sdk_reserve(size);
    return size ? memcpy(copy, bytes, size) : copy;
}

static void write_error(const char *bytes, size_t length) {
    for (ssize_t written; length && (written = write(STDERR_FILENO, bytes, length)) > 0; length -= (size_t)written) {
        bytes += written;
    }
}

_Noreturn void panic(const char *reason) {
    // The host takes the last line for the reason, and earlier output may have left a line open.
    text whole = join("", LIST(TEXT("\npanic: "), sdk_view(reason ? reason : "no reason given"), TEXT("\n")));
    char *line = duplicate(whole.bytes, whole.length);
    for (size_t at = 1; at < whole.length - 1; at++) {
        if (line[at] == '\n' || line[at] == '\r') line[at] = ' ';
    }
    write_error(line, whole.length);
    abort();
}

#ifdef __wasm__
// Replaces libc's, which would not give the host a reason.
_Noreturn void __assert_fail(const char *condition, const char *file, int line, const char *function) {
    (void)function;
    char digits[12] = {0}, *first = digits + sizeof digits - 1;
    for (unsigned left = (unsigned)line; left; left /= 10) *--first = (char)('0' + left % 10);
    text place = join(":", LIST(sdk_view(file), sdk_view(first)));
    panic(sdk_sentence("assertion failed at ", join(": ", LIST(place, sdk_view(condition))), ""));
}

EXPORT("cabi_realloc") void *sdk_reallocate(void *old, size_t old_size, size_t align, size_t size) {
    // Only the WASI adapter asks for this alignment: for its stack and its state, which outlast the call.
    void *room = align >= 8 ? malloc(size) : sdk_reserve(size);
    if (!room) abort();
    return old_size ? memcpy(room, old, old_size < size ? old_size : size) : room;
}

EXPORT("cabi_post_authenticate") void sdk_release(const abi_answer *answer) {
    (void)answer;
    arena_used = 0;
    while (blocks) {
        struct block *next = blocks->next;
        free(blocks);
        blocks = next;
    }
}
#endif
