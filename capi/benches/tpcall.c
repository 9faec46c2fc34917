/* Both ends of the benchmark's C call. As a client, it answers each number of calls that it reads
   with the nanoseconds that they took. */
#include <stdio.h>
#include <string.h>
#include <time.h>

#include <xatmi.h>

enum { SIZE = 32 };

#ifdef SERVER
void echo(TPSVCINFO *request)
{
    tpreturn(TPSUCCESS, 0, request->data, request->len, 0);
}
#else
static long long now(void)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

int main(void)
{
    char *request = tpalloc("CARRAY", NULL, SIZE), *reply = tpalloc("CARRAY", NULL, SIZE);
    long calls, len;

    while (scanf("%ld", &calls) == 1) {
        long long start = now();

        for (long call = 0; call < calls; call++) {
            memcpy(request, &call, sizeof call);
            if (tpcall("c", request, SIZE, &reply, &len, 0) < 0 || len != SIZE ||
                memcmp(request, reply, sizeof call) != 0) {
                fprintf(stderr, "a call went wrong: %s\n", tpstrerror(tperrno));
                return 1;
            }
        }
        printf("%lld\n", now() - start);
        fflush(stdout);
    }
    return 0;
}
#endif
