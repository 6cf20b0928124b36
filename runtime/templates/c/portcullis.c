// The whole SDK as one file to compile, for build.sh or any other build system.
#include "sdk/call.c"
#include "sdk/host.c"
#include "sdk/json.c"
#include "sdk/runtime.c"
#include "sdk/text.c"
