/* Conversational services. */
#include "check.h"

static long event, last_event;

static int hear(TPSVCINFO *request)
{
    return tprecv(request->cd, into(), &len, 0, &event);
}

/* Listens until it gains the turn, says what it has heard, and succeeds. */
SERVICE(JOIN)
{
    char heard[256] = "";

    CHECK(request->flags == (TPCONV | TPRECVONLY));
    FAILS(tpsend(request->cd, NULL, 0, 0, &event), TPEPROTO);
    FAILS(tpdiscon(request->cd), TPEBADDESC);
    FAILS(tpcancel(request->cd), TPEBADDESC);
    strcat(heard, request->data ? request->data : "");
    while (hear(request) == 0)
        strcat(heard, reply);
    CHECK(tperrno == TPEEVENT && event == TPEV_SENDONLY);
    strcat(heard, len ? reply : "");
    FAILS(hear(request), TPEPROTO);
    OK(tpsend(request->cd, text(heard), 0, 0, &event));
    tpreturn(TPSUCCESS, 11, string("bye"), 0, 0);
}

/* Has the turn at first, and ends as the request says. */
SERVICE(SPEAK)
{
    const char *how = request->data;

    CHECK(request->flags == (TPCONV | TPSENDONLY));
    if (strcmp(how, "fail") == 0)
        tpreturn(TPFAIL, 12, string("failed"), 0, 0);
    if (strcmp(how, "forward") == 0)
        tpforward("LAST_EVENT", NULL, 0, 0);
    if (strcmp(how, "die") == 0)
        _exit(9);
    if (strcmp(how, "bytes") == 0) {
        char *bytes = tpalloc("CARRAY", NULL, 4);

        OK(tpsend(request->cd, bytes, 4, 0, &event));
        tpfree(bytes);
        answer(NULL);
    }
    if (strcmp(how, "hand over") == 0) {
        OK(tpsend(request->cd, text("your turn"), 0, TPRECVONLY, &event));
        FAILS(hear(request), TPEEVENT);
        last_event = event;
        FAILS(hear(request), TPEBADDESC);
        tpreturn(TPFAIL, 0, NULL, 0, 0);
    }
}

/* Ends while it is the other side's turn. */
SERVICE(INTERRUPT)
{
    tpreturn(atoi(request->data), 13, NULL, 0, 0);
}

SERVICE(SILENT)
{
    meet("speak", O_RDONLY);
    answer("at last");
}

SERVICE(LAST_EVENT)
{
    tpreturn(TPSUCCESS, last_event, NULL, 0, 0);
}

SERVICE(ready)
{
    answer(NULL);
}
