/* The routines that a server gets unless it defines its own. */
#include "internal.h"

#define REPLACEABLE __attribute__((weak))

REPLACEABLE int tpsvrinit(int argc, char **argv)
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
