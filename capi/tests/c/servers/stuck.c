/* Services that are stuck, one of them until SIGUSR1, and a tpsvctimeout that answers for them. */
#include "check.h"

static _Atomic int is_free;

SERVICE(LOOP)
{
    while (!is_free)
        continue;
    is_free = 0;
    answer("too late");
}

SERVICE(SLEEP)
{
    for (;;)
        sleep(1000);
}

void tpsvctimeout(TPSVCINFO *request)
{
    char line[256];

    snprintf(line, sizeof line, "%s was stuck on %s", request->name, request->data);
    tpreturn(TPFAIL, TPETIME, string(line), 0, 0);
}

static void set_free(int signal)
{
    is_free = signal;
}

int tpsvrinit(int argc, char **argv)
{
    (void)argc, (void)argv;
    return signal(SIGUSR1, set_free) == SIG_ERR ? -1 : 0;
}
