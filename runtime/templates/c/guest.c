#include "portcullis.h"

actor *authenticate(const request *req) {
    text sent = header(req, "x-api-key");
    if (!sent.present) return NULL;
    text key = required_config("key");
    text name = required_config("user");
    if (!equal(sent, key)) return reject("wrong API key");
    actor *who = user_actor(name);
    set_attribute(who, "via", TEXT("api-key"));
    return who;
}
