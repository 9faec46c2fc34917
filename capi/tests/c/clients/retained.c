/* Last values, polled and handled. With an argument, on a bus that keeps none. */
#include "check.h"

static int kept, live;

static void count(char *data, long size, long flags)
{
    (void)size, (void)flags;
    SAME(data, ringbus_is_retained() ? "4" : "5");
    ++*(ringbus_is_retained() ? &kept : &live);
}

static void expect(const char *value, int is_retained)
{
    OK(tpgetunsol(UNSOL_TPPOST, into(), &len, TPBLOCK));
    SAME(reply, value);
    CHECK(ringbus_is_retained() == is_retained);
}

int main(int argc, char **argv)
{
    long prices;

    (void)argv;
    OK(tpstart(NULL));
    FAILS(ringbus_subscribe_retained(NULL, 0), TPEINVAL);
    FAILS(ringbus_subscribe_retained("price.*", UNKNOWN_FLAG), TPEINVAL);
    if (argc > 1) {
        FAILS(ringbus_subscribe_retained("price.*", 0), TPENOENT);
        return 0;
    }
    OK(prices = ringbus_subscribe_retained("price.*", 0));
    expect("3", 1);
    OK(tppost("price.tea", text("4"), 0, 0));
    expect("4", 0);

    /* The subscription is made again when the client stops ignoring messages. */
    OK(tpsetunsol_flag(TPUNSOL_IGN));
    OK(tpsetunsol_flag(TPUNSOL_HND));
    tpsetunsol(count);
    OK(tppost("price.tea", text("5"), 0, 0));
    while (!live)
        OK(tp_usleep(1000));
    CHECK(kept == 1 && live == 1);
    OK(tpunsubscribe(prices, 0));
    return 0;
}
