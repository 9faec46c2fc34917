/* What a caller sees of each way in which a service of servers/plain.c ends. */
#include "check.h"

static void not_a_service(TPSVCINFO *request)
{
    (void)request;
}

static void a_servers_calls_are_out_of_place_in_a_client(void)
{
    CTX_T context = {{0}};

    tpreturn(TPSUCCESS, 0, NULL, 0, 0);
    CHECK(tperrno == TPEPROTO);
    OK(tpinit(NULL));
    tpforward("ECHO", NULL, 0, 0);
    CHECK(tperrno == TPEPROTO);
    FAILS(tpadvertise("NEW", not_a_service), TPEPROTO);
    FAILS(tpunadvertise("ECHO"), TPEPROTO);
    FAILS(tpschedule(-1), TPEPROTO);
    FAILS(tpuschedule(1), TPEPROTO);
    FAILS(tpsvrdown(), TPEPROTO);
    FAILS(tpsetfd(0), TPEPROTO);
    FAILS(tpclrfd(0), TPEPROTO);
    FAILS(tpissetfd(0), TPEPROTO);
    FAILS(tpregcb(not_a_service), TPEPROTO);
    FAILS(tpunregcb(), TPEPROTO);
    NONE(tpsavectx(), TPEPROTO);
    FAILS(tpgetctx(&context), TPEPROTO);
    FAILS(tpcancelctx(&context), TPEPROTO);
    FAILS(tprelay("ECHO", NULL, 0, 0, &context), TPEPROTO);
    FAILS(tpgetclid(), TPEPROTO);
    FAILS(tpchkclid(1), TPEPROTO);
    FAILS(tpsendtocli(1, NULL, 0, 0), TPEPROTO);
    FAILS(ringbus_set_reason("why"), TPEPROTO);
    NONE(ringbus_defer(), TPEPROTO);
    OK(call("OUT_OF_PLACE", NULL));
}

static void a_service_that_misbehaves_gives_tpesvcerr(void)
{
    static const char *const ways[] = {
        "no tpreturn", "reply outstanding", "foreign buffer",           "freed buffer",
        "too long",    "flags",             "forward a foreign buffer", "forward to NULL",
    };

    OK(call("ECHO", "untouched"));
    for (size_t at = 0; at < sizeof ways / sizeof *ways; at++) {
        FAILS(call("MISBEHAVE", ways[at]), TPESVCERR);
        SAME(reply, "untouched");
        CHECK(len == 10);
    }
    FAILS(call("FORWARD", "ABSENT"), TPESVCERR);
    FAILS(call("ODD_RESULT", NULL), TPESVCFAIL);
    CHECK(tpurcode == 5);
}

static void forwarding_works_within_one_process(void)
{
    OK(call("FORWARD", "DESCRIBE"));
    SAME(reply, "DESCRIBE STRING/ 9 0");
    FAILS(call("FORWARD", "FAIL"), TPESVCFAIL);
    OK(tpacall("FORWARD", text("COUNT"), 0, TPNOREPLY));
    do
        OK(call("COUNT", NULL));
    while (tpurcode == 0);
}

static void the_library_owns_a_services_buffers(void)
{
    OK(call("KEEP_POINTERS", "request"));
    SAME(reply, "returned");
    OK(call("CHECK_POINTERS", NULL));
    OK(call("GROW", "some"));
    SAME(reply, "some and more");
}

static void services_come_and_go(void)
{
    char longest[XATMI_SERVICE_NAME_LENGTH] = "";

    FAILS(call("ADDED", NULL), TPENOENT);
    OK(call("ADVERTISE", NULL));
    OK(call("ADDED", NULL));
    SAME(reply, "ADDED NULL/ 0 0");
    OK(call(memset(longest, 'n', 127), "long"));
    OK(call("UNADVERTISE", NULL));
    FAILS(call("ADDED", NULL), TPENOENT);
}

int main(int argc, char **argv)
{
    if (argc > 1) {
        FAILS(call(argv[1], NULL), TPESVCERR);
        return 0;
    }
    a_servers_calls_are_out_of_place_in_a_client();
    a_service_that_misbehaves_gives_tpesvcerr();
    forwarding_works_within_one_process();
    the_library_owns_a_services_buffers();
    services_come_and_go();
    OK(call("CALL_BACK", "by way of the callback"));
    SAME(reply, "by way of the callback");

    FAILS(call("EXIT", NULL), TPESVCFAIL);
    SAME(reply, "leaving");
    CHECK(tpurcode == 3);
    return 0;
}
