/* A C client of the Python tests' server. */
#include <stdio.h>
#include <string.h>
#include <xatmi.h>

int main(void)
{
    char *text = strcpy(tpalloc("STRING", NULL, 0), "hello");
    long len;

    if (tpcall("upper", text, 0, &text, &len, 0) < 0)
        return 1;
    puts(text);
    if (tpcall("refuse", text, 0, &text, &len, 0) == 0 || tperrno != TPESVCFAIL)
        return 2;
    printf("%ld\n", tpurcode);
    return 0;
}
