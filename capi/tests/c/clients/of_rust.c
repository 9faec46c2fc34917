/* A C client of Rust services. */
#include "check.h"

int main(void)
{
    char *bytes = memcpy(tpalloc("CARRAY", NULL, 3), "a\0b", 3);
    long event;
    int cd;

    /* A STRING travels without its NUL, and bytes with no label take the buffer's type. */
    OK(call("describe", "text"));
    SAME(reply, "STRING text");
    CHECK(len == 12 && is_of_type(reply, "STRING"));
    OK(tpcall("describe", bytes, 3, &bytes, &len, TPNOCHANGE));
    CHECK(len == 10 && memcmp(bytes, "CARRAY a\0b", 10) == 0);

    FAILS(call("fail", NULL), TPESVCFAIL);
    SAME(reply, "body");
    SAME(ringbus_reason(), "why");
    CHECK(tpurcode == 51);
    FAILS(call("foreign", NULL), TPEOTYPE);
    FAILS(call("typed", "not its type"), TPEITYPE);
    SAME(reply, "body");

    OK(cd = tpconnect("converse", NULL, 0, TPSENDONLY));
    OK(tpsend(cd, text("ping"), 0, TPRECVONLY, &event));
    OK(tprecv(cd, into(), &len, 0, &event));
    SAME(reply, "ping");
    CHECK(tprecv(cd, into(), &len, 0, &event) == -1 && event == TPEV_SVCSUCC);

    OK(tppost("to.rust", text("posted"), 0, 0));
    tpfree(bytes);
    return 0;
}
