#include <assert.h>
#include <stdio.h>

#include "fake_host.h"

static outcome call_with_key(const char *key) {
    return fake_call(&(fake_host){
        .configs = {{"key", "s3cret"}, {"user", "ada"}},
        .headers = {{"x-api-key", key}},
    });
}

int main(void) {
    outcome right = call_with_key("s3cret");
    assert(right.verdict == ACCEPTED);
    assert(equal(right.id, TEXT("ada")));
    assert(equal(attribute_of(right, "via"), TEXT("api-key")));

    outcome wrong = call_with_key("guess");
    assert(wrong.verdict == REJECTED);
    assert(equal(wrong.reason, TEXT("wrong API key")));

    assert(call_with_key(NULL).verdict == NOT_MINE);

    fake_host without_configs = {.headers = {{"x-api-key", "s3cret"}}};
    assert(fake_call(&without_configs).verdict == UNAVAILABLE);

    puts("All tests passed.");
}
