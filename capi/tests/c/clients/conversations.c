/* Conversations, against servers/talker.c, which the last test kills. */
#include "check.h"

#define EVENT(call, expected) CHECK((call) == -1 && tperrno == TPEEVENT && event == (expected))

static long event;

static int hear(int cd, long flags)
{
    return tprecv(cd, into(), &len, flags, &event);
}

static int listen_to(const char *how)
{
    return tpconnect("SPEAK", text(how), 0, TPRECVONLY);
}

static void connecting_takes_exactly_one_direction(void)
{
    FAILS(tpconnect("JOIN", NULL, 0, 0), TPEINVAL);
    FAILS(tpconnect("JOIN", NULL, 0, TPSENDONLY | TPRECVONLY), TPEINVAL);
    FAILS(tpconnect("JOIN", NULL, 0, TPSENDONLY | TPNOREPLY), TPEINVAL);
    FAILS(tpconnect("JOIN", FOREIGN, 1, TPSENDONLY), TPEINVAL);
    FAILS(tpconnect(NULL, NULL, 0, TPSENDONLY), TPEINVAL);
    FAILS(tpconnect("ABSENT", NULL, 0, TPSENDONLY), TPENOENT);
}

static void the_sides_take_turns(void)
{
    int cd = tpconnect("JOIN", text("a"), 0, TPSENDONLY), other = tpacall("ready", NULL, 0, 0);

    FAILS(hear(cd, 0), TPEPROTO);
    FAILS(collect(cd), TPEBADDESC);
    FAILS(tpcancel(cd), TPEBADDESC);
    FAILS(tpsend(other, NULL, 0, 0, &event), TPEBADDESC);
    FAILS(hear(other, 0), TPEBADDESC);
    FAILS(tpdiscon(other), TPEBADDESC);
    FAILS(tpsend(cd, FOREIGN, 1, 0, &event), TPEINVAL);
    FAILS(tpsend(cd, NULL, 0, UNKNOWN_FLAG, &event), TPEINVAL);
    FAILS(tpsend(cd, NULL, 0, 0, NULL), TPEINVAL);

    OK(tpsend(cd, text("b"), 0, 0, &event));
    OK(tpsend(cd, text("c"), 0, TPRECVONLY, &event));
    FAILS(tpsend(cd, NULL, 0, 0, &event), TPEPROTO);
    FAILS(hear(cd, UNKNOWN_FLAG), TPEINVAL);
    FAILS(tprecv(cd, NULL, &len, 0, &event), TPEINVAL);
    OK(hear(cd, 0));
    SAME(reply, "abc");
    EVENT(hear(cd, 0), TPEV_SVCSUCC);
    SAME(reply, "bye");
    CHECK(tpurcode == 11 && len == 4);
    FAILS(hear(cd, 0), TPEBADDESC);
    FAILS(tpdiscon(cd), TPEBADDESC);
    OK(collect(other));
}

static void the_originator_can_disconnect(void)
{
    int cd = listen_to("hand over");

    EVENT(hear(cd, 0), TPEV_SENDONLY);
    SAME(reply, "your turn");
    OK(tpdiscon(cd));
    FAILS(tpsend(cd, NULL, 0, 0, &event), TPEBADDESC);
    OK(call("LAST_EVENT", NULL));
    CHECK(tpurcode == TPEV_DISCONIMM);
}

static void a_wait_in_vain_leaves_it_open(void)
{
    int cd = tpconnect("SILENT", NULL, 0, TPRECVONLY | TPNOBLOCK);

    FAILS(hear(cd, TPNOBLOCK), TPEBLOCK);
    OK(tpsblktime(1, TPBLK_NEXT));
    FAILS(hear(cd, 0), TPETIME);
    pester(1);
    FAILS(hear(cd, 0), TPGOTSIG);
    pester(0);
    meet("speak", O_WRONLY);
    EVENT(hear(cd, 0), TPEV_SVCSUCC);
    SAME(reply, "at last");

    FAILS(hear(cd = listen_to("bytes"), TPNOCHANGE), TPEOTYPE);
    EVENT(hear(cd, 0), TPEV_SVCSUCC);
    CHECK(len == 0);
}

static int talk_at(const char *result)
{
    int cd = tpconnect("INTERRUPT", text(result), 0, TPSENDONLY), sent;

    do
        sent = tpsend(cd, NULL, 0, 0, &event);
    while (sent == 0);
    return sent;
}

static void each_ending_is_an_event(void)
{
    EVENT(hear(listen_to("fail"), 0), TPEV_SVCFAIL);
    SAME(reply, "failed");
    CHECK(tpurcode == 12);
    EVENT(hear(listen_to("no tpreturn"), 0), TPEV_SVCERR);
    EVENT(hear(listen_to("forward"), 0), TPEV_SVCERR);
    EVENT(talk_at("1"), TPEV_SVCFAIL);
    CHECK(tpurcode == 13);
    EVENT(talk_at("2"), TPEV_SVCERR);
    EVENT(hear(listen_to("die"), 0), TPEV_DISCONIMM);
}

int main(void)
{
    connecting_takes_exactly_one_direction();
    the_sides_take_turns();
    the_originator_can_disconnect();
    a_wait_in_vain_leaves_it_open();
    each_ending_is_an_event();
    return 0;
}
