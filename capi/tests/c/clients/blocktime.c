/* Prints the blocking timeout. Given an argument, it also waits that long for nothing. */
#include "check.h"

int main(int argc, char **argv)
{
    (void)argv;
    printf("%d", tpgblktime(0));
    if (argc > 1)
        FAILS(tpgetunsol(UNSOL_ANY, into(), &len, TPBLOCK), TPETIME);
    OK(tpsblktime(7, TPBLK_ALL));
    CHECK(tpgblktime(0) == 7);
    return 0;
}
