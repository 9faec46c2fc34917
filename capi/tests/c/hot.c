/* Counts the allocations of hot calls. With -DSERVER it is the server, whose code is its count. */
#include "check.h"

static long allocations;

#define COUNTED(name, parameters, arguments) \
    void *__libc_##name parameters;          \
    void *name parameters                    \
    {                                        \
        allocations++;                       \
        return __libc_##name arguments;      \
    }

COUNTED(malloc, (size_t size), (size))
COUNTED(calloc, (size_t count, size_t size), (count, size))
COUNTED(realloc, (void *block, size_t size), (block, size))

#ifdef SERVER
SERVICE(HOT)
{
    tpreturn(TPSUCCESS, allocations, request->data, request->len, 0);
}
#else
int main(void)
{
    char *request = tpalloc("CARRAY", NULL, 32);

    CHECK(allocations > 0);
    /* A process that sleeps or hears from the supervisor may allocate, so one clean run will do. */
    for (int run = 0; run < 100; run++) {
        long own = allocations, servers = tpurcode;

        for (int count = 0; count < 200; count++)
            OK(tpcall("HOT", request, 32, into(), &len, 0));
        if (allocations == own && tpurcode == servers)
            return 0;
    }
    CHECK(!"every run of calls has allocated");
}
#endif
