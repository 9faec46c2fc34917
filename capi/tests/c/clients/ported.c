/* What callers get from servers/ported.c. */
#include "check.h"

#include <qzdmmdta.h>

/* Has the service take a call, and then gives that up. */
static void abandon(const char *service, const char *request)
{
    int cd = tpacall(service, text(request), 0, 0);

    OK(call("ready", NULL));
    OK(tpcancel(cd));
}

static void a_tpf_routine_responds(void)
{
    static const char *const faults[] = {"null", "unmapped", "status", "length", "options"};
    int cd;

    OK(call("TPF", "plain"));
    SAME(reply, "data");
    SAME(ringbus_reason(), "as it is");
    CHECK(tpurcode == 200);
    OK(call("TPF", "ebcdic"));
    SAME(ringbus_reason(), "Hi  ");
    FAILS(call("TPF", "raw"), TPESVCFAIL);
    SAME(reply, "raw");
    SAME(ringbus_reason(), "raw reason");
    CHECK(tpurcode == 404);
    for (size_t at = 0; at < sizeof faults / sizeof *faults; at++) {
        FAILS(call("TPF", faults[at]), TPESVCFAIL);
        CHECK(tpurcode == 500);
    }

    OK(cd = tpacall("TPF", text("keep"), 0, 0));
    OK(call("TPF", "later"));
    OK(collect(cd));
    abandon("TPF", "keep");
    OK(call("TPF", "closed"));
    OK(tpsblktime(1, TPBLK_NEXT));
    FAILS(call("TPF", "keep"), TPETIME);
    OK(call("TPF", "expired"));
}

static void an_opticonnect_response_has_its_true_length(void)
{
    char response[8] = "#######", ack[4];
    int actual;

    FAILS(ringbus_qzdm_call("QZDM", NULL, 0, response, 5, NULL, ack), TPEINVAL);
    OK(ringbus_qzdm_call("QZDM", NULL, 0, response, 5, &actual, ack));
    SAME(response, "onetw##");
    CHECK(actual == QZDM_MAX_DATA && memcmp(ack, "\xff" "ACK", 4) == 0);
    abandon("QZDM", "keep");
    OK(call("QZDM_LATE", NULL));
}

static void a_shadow_transaction_streams(void)
{
    int cd;
    char byte;

    OK(call("SWS", NULL));
    SAME(reply, " text\rHi\r\xc8\x89\x40\x40");
    OK(cd = ringbus_open("SWS_ENDLESS", NULL, 0, 0));
    CHECK(ringbus_read(cd, &byte, 1, 0) == 1 && byte == 'm');
    OK(tpcancel(cd));
    OK(call("ready", NULL));
}

int main(void)
{
    a_tpf_routine_responds();
    an_opticonnect_response_has_its_true_length();
    a_shadow_transaction_streams();
    return 0;
}
