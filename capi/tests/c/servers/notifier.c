/* Services that send unsolicited messages, and that subscribe to events. */
#include "check.h"

static char heard[64];
static long subscription;
static int remembered;

static long subscribe(const char *event, const char *service, const char *queue)
{
    TPEVCTL control = {0, 0, "", ""};

    strcpy(control.svc, service);
    strcpy(control.qname, queue);
    return tpsubscribe(event, NULL, &control, TPNOTIME);
}

int tpsvrinit(int argc, char **argv)
{
    TPEVCTL flagged = {1, 0, "HEAR", ""};

    (void)argv;
    FAILS(tpsubscribe("news", NULL, NULL, 0), TPEPROTO);
    FAILS(tpsubscribe("news", NULL, &flagged, 0), TPEINVAL);
    FAILS(subscribe("news", "", ""), TPEINVAL);
    FAILS(subscribe("news", "HEAR", "orders"), TPEINVAL);
    FAILS(subscribe("news", "ABSENT", ""), TPENOENT);
    FAILS(subscribe("news", "", "absent"), TPENOENT);
    FAILS(tpgetclid(), TPEPROTO);
    OK(subscription = argc > 1 ? subscribe("news", "", "orders") : subscribe("news", "HEAR", ""));
    return 0;
}

SERVICE(HEAR)
{
    CHECK(request->flags == TPNOREPLY);
    strcpy(heard, request->data);
    answer("unseen");
}

SERVICE(HEARD)
{
    answer(heard);
}

SERVICE(UNSUBSCRIBE)
{
    CHECK(tpunsubscribe(subscription, 0) > 0);
    answer(NULL);
}

SERVICE(NOTIFY)
{
    CLIENTID nobody = {{0}};

    FAILS(tpnotify(NULL, NULL, 0, 0), TPEINVAL);
    FAILS(tpnotify(&nobody, NULL, 0, 0), TPEINVAL);
    FAILS(tpnotify(&request->cltid, FOREIGN, 1, 0), TPEINVAL);
    FAILS(tpnotify(&request->cltid, NULL, 0, UNKNOWN_FLAG), TPEINVAL);
    OK(tpnotify(&request->cltid, request->data, 0, 0));
    answer(NULL);
}

/* The request gives the flags and a count. A failure has the error, and how many had gone. */
SERVICE(SEND)
{
    int clid = tpgetclid(), count, sent = 0;
    char *bytes = tpalloc("CARRAY", NULL, 4), number[16];
    long flags;

    FAILS(tpsendtocli(clid, bytes, 0, 0), TPEINVAL);
    FAILS(tpsendtocli(clid, NULL, 0, UNKNOWN_FLAG), TPEINVAL);
    FAILS(tpsendtocli(-1, NULL, 0, 0), TPEBADDESC);
    tpfree(bytes);
    CHECK(sscanf(request->data, "%ld %d", &flags, &count) == 2 && tpchkclid(clid) == 1);
    for (; sent < count; sent++) {
        sprintf(number, "%d", sent);
        if (tpsendtocli(clid, text(number), 0, flags) != 1) {
            int error = tperrno;

            tpreturn(TPFAIL, error, string(number), 0, 0);
        }
    }
    answer(NULL);
}

SERVICE(REMEMBER)
{
    OK(remembered = tpgetclid());
    answer(NULL);
}

/* Succeeds once the client that was remembered has gone. */
SERVICE(GONE)
{
    if (tpchkclid(remembered) == 1)
        tpreturn(TPFAIL, 0, NULL, 0, 0);
    CHECK(tperrno == TPEBADDESC);
    FAILS(tpsendtocli(remembered, NULL, 0, 0), TPEBADDESC);
    answer(NULL);
}

SERVICE(ready)
{
    answer(NULL);
}
