/* A ledger with a main loop of its own, which stays in a transaction while the services run. */
#include "ledger.c"

int usermain(int argc, char **argv)
{
    (void)argc, (void)argv;
    CHECK(tx_begin() == TX_OK);
    store_put("main");
    for (;;) {
        OK(tpschedule(0));
        CHECK(tpgetlev() == 1 && store_has("main"));
    }
}
