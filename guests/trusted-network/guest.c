// Names a service by the network that it calls from. configs maps networks (10.1.0.0/16, fd00::/8)
// to ids, and the narrowest one that holds the client's address wins.
//
// Behind a proxy, set `trustedProxies`. Otherwise every client has the proxy's address.
#include <arpa/inet.h>
#include <string.h>

#include "portcullis.h"

typedef struct { uint8_t bytes[16]; int64_t size, prefix; } network;

// A bare address is a network of one.
static bool parse(text source, network *parsed) {
    texts parts = split(source, '/');
    const char *address = parts.count == 1 || parts.count == 2 ? to_c_string(parts.items[0]) : NULL;
    if (!address) return false;

    bool v6 = strchr(address, ':');
    parsed->size = parsed->prefix = v6 ? 128 : 32;
    if (inet_pton(v6 ? AF_INET6 : AF_INET, address, parsed->bytes) != 1) return false;
    if (parts.count == 1) return true;
    text prefix = parts.items[1];
    return to_number(prefix, &parsed->prefix) && prefix.bytes[0] != '-' && parsed->prefix <= parsed->size;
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

actor *authenticate(const request *req) {
    // Where the two differ, the address is most likely a proxy's, which must not get its network's id.
    text claimed = header(req, "x-real-ip");
    if (claimed.present && !equal(claimed, client_address(req))) {
        return unavailable("X-Real-IP is not the client's address; is the proxy in `trustedProxies`?");
    }
    network address, candidate;
    if (!parse(client_address(req), &address)) return NULL;

    texts keys = config_keys();
    text best = {0};
    int64_t narrowest = -1;
    for (size_t at = 0; at < keys.count; at++) {
        if (parse(keys.items[at], &candidate) && candidate.prefix > narrowest && holds(candidate, address)) {
            narrowest = candidate.prefix;
            best = keys.items[at];
        }
    }
    return best.present ? service_actor(required_config(to_c_string(best))) : NULL;
}
