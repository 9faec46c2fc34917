/* The routines that a server gets unless it defines its own. */
#include <stdlib.h>
#include <unistd.h>

#include "internal.h"

#define REPLACEABLE __attribute__((weak))

REPLACEABLE int tpsvrinit(int argc, char **argv)
{
    return rb_start_thread(argc, argv);
}

REPLACEABLE void tpsvrthrdone(void)
{
}

REPLACEABLE int tpsvrthrinit(int argc, char **argv)
{
    (void)argc;
    (void)argv;
    return 0;
}

REPLACEABLE int usermain(int argc, char **argv)
{
    (void)argc;
    (void)argv;
    return rb_server_serve();
}

REPLACEABLE void tpsvctimeout(TPSVCINFO *info)
{
    (void)info;
    /* Under tmboot there is no answer, so the caller gets TPESVCERR as it does on Tuxedo. */
    if (!getenv("RINGBUS_READY"))
        tpreturn(TPFAIL, TPETIME, NULL, 0, 0);
}

/* What tpsvrdone is called in a program that includes the headers of both vendors. */
REPLACEABLE void ringbus_tpsvrdone(void)
{
}

REPLACEABLE void tpsvrdone(void)
{
    ringbus_tpsvrdone();
}

/* Services run on the main thread, so that is the one thread that is started and ended. */
static bool thread_started;

int rb_start_thread(int argc, char **argv)
{
    if (thread_started)
        return 0;
    thread_started = true;
    optind = 1;
    return tpsvrthrinit(argc, argv);
}

void rb_end_thread(void)
{
    if (thread_started)
        tpsvrthrdone();
}
