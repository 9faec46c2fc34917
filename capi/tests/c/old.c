/* A server and, with -DCLIENT, a client, in the style of their time. Both are C89 and C++. */
#include <stdio.h>
#include <string.h>

#include <atmi.h>
#include <userlog.h>

#ifdef CLIENT
extern int tperrno;

int main(int argc, char **argv)
{
    char *buffer = tpalloc("STRING", NULL, 0);
    long len;
    int at;

    for (at = 1; at < argc; at++) {
        if (tpcall(argv[at], NULL, 0, &buffer, &len, 0) == -1)
            printf("%d\n", tperrno);
        else
            printf("%s\n", buffer);
    }
    tpfree(buffer);
    return tpterm();
}
#else
#ifdef __cplusplus
extern "C" {
#endif

static void say(const char *function, TPSVCINFO *request)
{
    char *buffer = tpalloc("STRING", NULL, 256);

    sprintf(buffer, "%s as %s", function, request->name);
    tpreturn(TPSUCCESS, 0, buffer, 0, 0);
}

void first(TPSVCINFO *request)
{
    say("first", request);
}

void second(TPSVCINFO *request)
{
    say("second", request);
}

void third(TPSVCINFO *request)
{
    say("third", request);
}

#ifdef __cplusplus
}
#endif

void tpsvrdone(void)
{
    userlog("done");
}
#endif
