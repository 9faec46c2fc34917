/* The Tuxedo calls that need nothing of the bus. */
#include <string.h>

#include <Uunix.h>
#include <atmi.h>

#include "internal.h"

int tpchkauth(void)
{
    tperrno = 0;
    return TPNOAUTH;
}

char *tuxgetenv(const char *name)
{
    return name ? getenv(name) : NULL;
}

/* Unlike putenv it copies, since programs pass it their local arrays. */
int tuxputenv(const char *assignment)
{
    const char *equals = assignment ? strchr(assignment, '=') : NULL;
    char *name = equals ? strndup(assignment, (size_t)(equals - assignment)) : NULL;
    int result = name ? setenv(name, equals + 1, 1) : -1;

    free(name);
    return result;
}

int *ringbus_uunixerr_location(void)
{
    static _Thread_local int call;

    return &call;
}

const char *const Uunixmsg[] = {"a system call"};

void Uunix_err(const char *prefix)
{
    perror(prefix);
}
