/* A user whom the access rules keep from everything that is named "secret". It starts as root. */
#include "check.h"

enum { STRANGER = 65533, GUEST = 65534 };

int main(void)
{
    CHECK(seteuid(STRANGER) == 0);
    FAILS(tpinit(NULL), TPEPERM);
    CHECK(seteuid(0) == 0 && setuid(GUEST) == 0);
    OK(tpinit(NULL));

    FAILS(tppost("secret", text("no"), 0, 0), TPEPERM);
    CHECK(strstr(ringbus_error(), "access.rules"));
    FAILS(tpsubscribe("secret", NULL, NULL, 0), TPEPERM);
    FAILS(tpenq("secret", NULL, text("no"), 0, 0), TPEPERM);
    FAILS(tpdeq("secret", NULL, into(), &len, 0), TPEPERM);
    /* XATMI has no TPEPERM for a call. */
    FAILS(call("secret", "no"), TPENOENT);
    CHECK(strstr(ringbus_error(), "access.rules"));

    OK(tppost("public", text("yes"), 0, 0));
    OK(tpsubscribe("public", NULL, NULL, 0));
    return 0;
}
