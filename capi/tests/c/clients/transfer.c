/* Makes each call of its arguments, SERVICE and then STEPS, in one transaction. Prints the replies,
   and what became of it. The first argument is commit or rollback. */
#include "check.h"

int main(int argc, char **argv)
{
    CHECK(tx_begin() == TX_OK);
    for (int at = 2; at < argc; at += 2) {
        if (call(argv[at], argv[at + 1]) == 0)
            printf("%s,", len ? reply : "");
        else
            printf("%d,", tperrno);
    }
    int verdict = strcmp(argv[1], "commit") == 0 ? tx_commit() : tx_rollback();

    printf("%d/%d", verdict, verdict ? tperrno : 0);
    return 0;
}
