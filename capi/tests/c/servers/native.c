/* Services that use <ringbus.h>. */
#include <pthread.h>

#include "check.h"

static ringbus_token held;
static pthread_t worker;

SERVICE(GATHER)
{
    struct iovec parts[] = {{"head ", 5}, {NULL, 0}, {"tail", 4}}, bad = {NULL, 1};

    FAILS(ringbus_replyv(RINGBUS_CURRENT, TPSUCCESS, 0, NULL, parts, -1), TPEINVAL);
    FAILS(ringbus_replyv(RINGBUS_CURRENT, TPSUCCESS, 0, NULL, parts, 1025), TPEINVAL);
    FAILS(ringbus_replyv(RINGBUS_CURRENT, TPSUCCESS, 0, NULL, NULL, 1), TPEINVAL);
    FAILS(ringbus_replyv(RINGBUS_CURRENT, TPSUCCESS, 0, NULL, &bad, 1), TPEINVAL);
    FAILS(ringbus_replyv(RINGBUS_CURRENT, 0, 0, NULL, parts, 3), TPEINVAL);
    FAILS(ringbus_reply(RINGBUS_CURRENT, TPSUCCESS, 0, NULL, FOREIGN, 1), TPEINVAL);
    FAILS(ringbus_reply(123456, TPSUCCESS, 0, NULL, NULL, 0), TPEBADDESC);
    OK(ringbus_replyv(RINGBUS_CURRENT, TPSUCCESS, 31, "gathered", parts, 3));
    FAILS(ringbus_replyv(RINGBUS_CURRENT, TPSUCCESS, 0, NULL, parts, 3), TPEBADDESC);
}

static void *stream_from_a_thread(void *unused)
{
    static char block[8192];

    /* More than the reader's window. */
    for (int count = 0; count < 1000; count++) {
        OK(ringbus_write(held, memset(block, count, sizeof block), sizeof block));
        OK(ringbus_flush(held));
    }
    OK(ringbus_reply(held, TPSUCCESS, 32, NULL, NULL, 0));
    return unused;
}

SERVICE(THREAD)
{
    CHECK((held = ringbus_defer()));
    CHECK(pthread_create(&worker, NULL, stream_from_a_thread, NULL) == 0);
    answer("unseen");
}

SERVICE(JOIN_THREAD)
{
    CHECK(pthread_join(worker, NULL) == 0);
    answer(NULL);
}

SERVICE(STREAM)
{
    FAILS(ringbus_write(RINGBUS_CURRENT, NULL, 1), TPEINVAL);
    FAILS(ringbus_write(RINGBUS_CURRENT, "x", -1), TPEINVAL);
    OK(ringbus_write(RINGBUS_CURRENT, "one ", 4));
    OK(ringbus_flush(RINGBUS_CURRENT));
    OK(ringbus_write(RINGBUS_CURRENT, "mistake", 7));
    CHECK(ringbus_purge(RINGBUS_CURRENT) == 7);
    OK(ringbus_write(RINGBUS_CURRENT, "two", 3));
    if (request->data)
        meet("go on", O_RDONLY);
    OK(ringbus_set_reason("streamed"));
    tpreturn(request->data ? TPFAIL : TPSUCCESS, 33, NULL, 0, 0);
}

SERVICE(HOLD)
{
    CHECK((held = ringbus_defer()) && ringbus_wanted(held) == 1);
}

SERVICE(ABORT)
{
    OK(ringbus_abort(held));
    FAILS(ringbus_abort(held), TPEBADDESC);
    FAILS(ringbus_wanted(held), TPEBADDESC);
    FAILS(ringbus_flush(held), TPEBADDESC);
    answer(NULL);
}

SERVICE(UNWANTED)
{
    CHECK(ringbus_wanted(held) == 0);
    FAILS(ringbus_reply(held, TPSUCCESS, 0, NULL, NULL, 0), TPENOENT);
    answer(NULL);
}

SERVICE(ready)
{
    answer(NULL);
}
