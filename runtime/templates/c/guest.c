#include "portcullis.h"

bool authenticate(pairs headers, actor *who) {
    optional_text sent = first_header(headers, "x-api-key");
    if (!sent.present) return false;
    optional_text key = config_get(TEXT("key")), user = config_get(TEXT("user"));
    if (!key.present || key.value.length == 0 || !user.present) {
        unavailable("set `key` and `user` in configs");
        return false;
    }
    if (!same_text(sent.value, key.value)) {
        reject("wrong API key");
        return false;
    }
    static pair via;
    via = (pair){TEXT("via"), TEXT("api-key")};
    *who = (actor){ACTOR_USER, user.value, {&via, 1}};
    return true;
}
