/* Durable queues. "orders" holds 4 messages, of which one is a dead letter, and
   servers/notifier.c feeds it the event "news". */
#include "check.h"

static int take(const char *service, long flags)
{
    return tpdeq("orders", service, into(), &len, flags);
}

static void bad_arguments_are_refused(void)
{
    FAILS(tpenq(NULL, NULL, NULL, 0, 0), TPEINVAL);
    FAILS(tpenq("orders", NULL, FOREIGN, 1, 0), TPEINVAL);
    FAILS(tpenq("orders", NULL, NULL, 0, UNKNOWN_FLAG), TPEINVAL);
    FAILS(tpenq("absent", NULL, NULL, 0, 0), TPENOENT);
    FAILS(tpdeq("", NULL, into(), &len, 0), TPEINVAL);
    FAILS(tpdeq("orders", NULL, NULL, &len, 0), TPEINVAL);
    FAILS(tpdeq("absent", NULL, into(), &len, 0), TPENOENT);
    FAILS(take(NULL, UNKNOWN_FLAG), TPEINVAL);
}

static void an_empty_queue_blocks_only_if_asked(void)
{
    FAILS(take(NULL, 0), TPEMATCH);
    FAILS(take(NULL, TPNOBLOCK), TPEBLOCK);
    OK(tpsblktime(1, TPBLK_NEXT));
    FAILS(take(NULL, TPBLOCK), TPETIME);
}

static void messages_keep_their_order_and_types(void)
{
    char *record = memcpy(tpalloc(X_COMMON, "order", 4), "a\0b", 4), subtype[16];

    CHECK(tpenq("orders", NULL, text("first"), 0, 0) == 1);
    CHECK(tpenq("orders", "", record, 4, TPNOTRAN) == 1);
    CHECK(tpenq("orders", NULL, NULL, 0, 0) == 1);
    FAILS(tpenq("orders", NULL, text("one too many"), 0, 0), TPEQFULL);

    CHECK(take(NULL, 0) == 1 && len == 6);
    SAME(reply, "first");
    /* More often than it has tries. */
    for (int count = 0; count < 3; count++)
        FAILS(take(NULL, TPNOCHANGE), TPEOTYPE);
    CHECK(take("", 0) == 1 && len == 4 && memcmp(reply, record, 4) == 0);
    CHECK(tptypes(reply, NULL, subtype) > 0 && is_of_type(reply, X_COMMON));
    SAME(subtype, "order");
    CHECK(take(NULL, 0) == 1 && len == 0);
    FAILS(take(NULL, 0), TPEMATCH);
    tpfree(record);
}

static void a_queue_calls_a_service_and_keeps_its_reply(void)
{
    OK(tpenq("orders", "ECHO", text("forgotten"), 0, TPNOREPLY));
    OK(tpenq("orders", "ECHO", text("kept"), 0, 0));
    OK(take("ECHO", TPBLOCK));
    SAME(reply, "kept");
    CHECK(tpurcode == 7);
    FAILS(take("ECHO", 0), TPEMATCH);
}

static void an_event_feeds_a_queue(void)
{
    OK(tppost("news", text("posted"), 0, 0));
    OK(take(NULL, TPBLOCK));
    SAME(reply, "posted");
}

int main(void)
{
    /* Rust has left these, and the first is of no type that C knows. */
    FAILS(take(NULL, 0), TPEOTYPE);
    FAILS(take(NULL, 0), TPEOTYPE);
    OK(take(NULL, 0));
    SAME(reply, "from Rust");

    bad_arguments_are_refused();
    an_empty_queue_blocks_only_if_asked();
    messages_keep_their_order_and_types();
    a_queue_calls_a_service_and_keeps_its_reply();
    an_event_feeds_a_queue();
    OK(tpenq("orders", NULL, text("from C"), 0, 0));
    return 0;
}
