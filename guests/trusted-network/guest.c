// Names a service by the network that it calls from. configs maps networks (10.1.0.0/16, fd00::/8)
// to ids, and the narrowest one that holds the address in x-real-ip wins.
//
// Use it only behind a proxy that overwrites x-real-ip: any client can send that header.
#include <arpa/inet.h>
#include <stdlib.h>
#include <string.h>

#include "portcullis.h"

typedef struct { uint8_t bytes[16]; int size, prefix; } network;

// A bare address is a network of one.
static bool parse(text source, network *parsed) {
    char copy[64] = {0};
    if (source.length >= sizeof copy || memchr(source.bytes, 0, source.length)) return false;
    memcpy(copy, source.bytes, source.length);
    char *prefix = strchr(copy, '/');
    if (prefix) *prefix++ = 0;

    bool v6 = strchr(copy, ':');
    parsed->size = parsed->prefix = v6 ? 128 : 32;
    if (inet_pton(v6 ? AF_INET6 : AF_INET, copy, parsed->bytes) != 1) return false;
    if (!prefix) return true;
    size_t digits = strspn(prefix, "0123456789");
    parsed->prefix = atoi(prefix);
    return digits >= 1 && digits <= 3 && !prefix[digits] && parsed->prefix <= parsed->size;
}

static bool holds(network outer, network address) {
    if (outer.size != address.size) return false;
    for (int bit = 0; bit < outer.prefix; bit++) {
        if ((outer.bytes[bit / 8] ^ address.bytes[bit / 8]) & (0x80 >> bit % 8)) return false;
    }
    return true;
}

const char *check_configs(void) {
    texts keys = config_keys();
    network parsed;
    for (size_t at = 0; at < keys.count; at++) {
        if (!parse(keys.items[at], &parsed)) return "each key of configs must be a network, like 10.1.0.0/16";
    }
    return NULL;
}

bool authenticate(pairs headers, actor *who) {
    optional_text sent = first_header(headers, "x-real-ip");
    network address, candidate;
    if (!sent.present || !parse(sent.value, &address) || address.prefix != address.size) return false;

    texts keys = config_keys();
    int narrowest = -1;
    for (size_t at = 0; at < keys.count; at++) {
        if (parse(keys.items[at], &candidate) && candidate.prefix > narrowest && holds(candidate, address)) {
            narrowest = candidate.prefix;
            *who = (actor){ACTOR_SERVICE, config_get(keys.items[at]).value, {0}};
        }
    }
    return narrowest >= 0;
}
