/* Places an order through XATMI:  buy "2 tea" */
#include <ringbus.h>
#include <stdio.h>
#include <string.h>
#include <xatmi.h>

int main(int argc, char **argv)
{
    char *text;
    long len;
    int failed;

    if (argc != 2) {
        fputs("usage: buy \"COUNT ITEM\"\n", stderr);
        return 2;
    }
    text = tpalloc("STRING", NULL, (long)strlen(argv[1]) + 1);
    failed = !text || tpcall("order", strcpy(text, argv[1]), 0, &text, &len, 0) < 0;
    if (failed)
        fprintf(stderr, "buy: %s\n", tperrno == TPESVCFAIL ? ringbus_reason() : ringbus_error());
    else
        puts(text);
    tpfree(text);
    return failed;
}
