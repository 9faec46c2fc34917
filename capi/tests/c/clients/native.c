/* The caller's side of <ringbus.h>, against servers/native.c. */
#include <poll.h>

#include "check.h"

static void a_short_buffer_learns_the_true_length(void)
{
    char bytes[8] = "#######";

    FAILS(ringbus_call("GATHER", NULL, 1, bytes, 4, &len, 0), TPEINVAL);
    FAILS(ringbus_call("GATHER", NULL, 0, bytes, -1, &len, 0), TPEINVAL);
    FAILS(ringbus_call("GATHER", NULL, 0, bytes, 4, NULL, 0), TPEINVAL);
    OK(ringbus_call("GATHER", "plain", 5, bytes, 4, &len, 0));
    SAME(bytes, "head###");
    SAME(ringbus_reason(), "gathered");
    CHECK(len == 9 && tpurcode == 31);
    OK(call("GATHER", NULL));
    SAME(reply, "head tail");
}

static void a_stream_is_read_as_it_comes(void)
{
    int cd = ringbus_open("STREAM", text("wait, then fail"), 0, 0);
    char bytes[8] = "";

    FAILS(ringbus_open("ABSENT", NULL, 0, 0), TPENOENT);
    FAILS(ringbus_read(cd, NULL, 1, 0), TPEINVAL);
    FAILS(ringbus_read(cd, bytes, 0, 0), TPEINVAL);
    FAILS(collect(cd), TPEBADDESC);
    CHECK(ringbus_read(cd, bytes, 3, 0) == 3 && ringbus_read(cd, bytes + 3, 4, 0) == 1);
    SAME(bytes, "one ");
    FAILS(ringbus_read(cd, bytes, 1, TPNOBLOCK), TPEBLOCK);
    meet("go on", O_WRONLY);
    FAILS(ringbus_read(cd, bytes, 1, 0), TPESVCFAIL);
    CHECK(tpurcode == 33);
    FAILS(ringbus_read(cd, bytes, 1, 0), TPEBADDESC);

    OK(call("STREAM", NULL));
    SAME(reply, "one two");
    SAME(ringbus_reason(), "streamed");
}

static void a_thread_can_stream_through_a_token(void)
{
    int cd = ringbus_open("THREAD", NULL, 0, 0);
    static char bytes[5000];
    long total = 0, count;

    while ((count = ringbus_read(cd, bytes, sizeof bytes, 0)) > 0) {
        total += count;
        CHECK(bytes[count - 1] == (char)((total - 1) / 8192));
    }
    CHECK(count == 0 && total == 8192000 && tpurcode == 32);
    OK(call("JOIN_THREAD", NULL));
}

static void either_side_can_give_up(void)
{
    int cd = tpacall("HOLD", NULL, 0, 0);

    OK(call("ABORT", NULL));
    FAILS(collect(cd), TPESVCERR);
    OK(cd = ringbus_open("HOLD", NULL, 0, 0));
    OK(call("ready", NULL));
    OK(tpcancel(cd));
    OK(call("UNWANTED", NULL));
    FAILS(ringbus_write(RINGBUS_CURRENT, "x", 1), TPEPROTO);
}

static void the_descriptor_wakes_a_foreign_loop(void)
{
    struct pollfd watched = {ringbus_descriptor(), POLLIN, 0};
    int cd = tpacall("GATHER", NULL, 0, 0);

    do {
        CHECK(poll(&watched, 1, -1) == 1);
        OK(ringbus_dispatch());
    } while (tpgetrply(&cd, into(), &len, TPNOBLOCK) < 0 && tperrno == TPEBLOCK);
    CHECK(tperrno == 0 && len == 10);
    while (poll(&watched, 1, 0) == 1)
        OK(ringbus_dispatch());
}

int main(void)
{
    a_short_buffer_learns_the_true_length();
    a_stream_is_read_as_it_comes();
    a_thread_can_stream_through_a_token();
    either_side_can_give_up();
    the_descriptor_wakes_a_foreign_loop();
    return 0;
}
