/* A UCS server that checks its own calls, with servers/plain.c beside it, and then returns. */
#include "check.h"

static UCSMSGINFO last;
static char last_data[32];
static int replies, served;
static CTX_T *saved, copied;

static void as_void(UCSMSGINFO *info)
{
    last = *info;
    snprintf(last_data, sizeof last_data, "%s", info->data ? info->data : "NULL");
    FAILS(tpschedule(-1), TPEPROTO);
    tpreturn(TPSUCCESS, 0, NULL, 0, 0);
    CHECK(tperrno == TPEPROTO);
    replies++;
}

static int as_int(UCSMSGINFO *info)
{
    as_void(info);
    return 1;
}

SERVICE(LEAVE_A_CALL)
{
    OK(tpacall("ECHO", text("left"), 0, 0));
    served++;
    answer(NULL);
}

SERVICE(SAVE)
{
    FAILS(tpgetctx(NULL), TPEINVAL);
    CHECK((saved = tpsavectx()) && tpgetctx(&copied) == 1);
    if (request->data)
        CHECK(tpcancelctx(saved) == 1);
    served++;
    answer("not saved after all");
}

static void await(int *counter)
{
    for (int before = *counter; *counter == before;)
        CHECK(tpschedule(0) == UCS_TMAX_MSG);
}

static void scheduling_waits_as_it_is_told(void)
{
    FAILS(tpschedule(-1), TPETIME);
    FAILS(tpschedule(1), TPETIME);
    FAILS(tpuschedule(1000), TPETIME);
    FAILS(tpschedule(-2), TPEINVAL);
    CHECK(tp_usleep(1000) == 0);
    NONE(tpsavectx(), TPEPROTO);
}

static void descriptors_are_watched_while_they_are_set(void)
{
    int ends[2];
    char byte;

    CHECK(pipe(ends) == 0 && tpsetfd(ends[0]) == 1 && tpissetfd(ends[0]) == 0);
    CHECK(write(ends[1], "ab", 2) == 2);
    CHECK(tpschedule(0) == UCS_USER_MSG && tpissetfd(ends[0]) > 0 && tpissetfd(ends[1]) == 0);
    CHECK(read(ends[0], &byte, 1) == 1 && tpschedule(-1) == UCS_USER_MSG);
    CHECK(tpclrfd(ends[0]) == 1 && tpissetfd(ends[0]) == 0);
    FAILS(tpschedule(-1), TPETIME);
    close(ends[0]);
    FAILS(tpsetfd(ends[0]), TPEOS);
    FAILS(tpsetfd(-1), TPEOS);
    FAILS(tpclrfd(-1), TPEOS);
    FAILS(tpissetfd(-1), TPEOS);
}

static void a_callback_takes_replies(void)
{
    int cd, outer;

    FAILS(tpregcb(NULL), TPEINVAL);
    CHECK(tpregcb(as_void) == 1);
    OK(cd = tpacall("ECHO", text("back"), 0, 0));
    await(&replies);
    CHECK(last.cd == cd && last.errcode == 0 && last.urcode == 7 && last.len == 5);
    SAME(last_data, "back");
    FAILS(collect(cd), TPEBADDESC);

    CHECK(tpregcb(as_int) == 1);
    OK(tpacall("FAIL", NULL, 0, 0));
    await(&replies);
    CHECK(last.errcode == TPESVCFAIL && last.urcode == -42);
    SAME(last_data, "sorry");
    OK(tpacall("MISBEHAVE", text("no tpreturn"), 0, 0));
    await(&replies);
    CHECK(last.errcode == TPESVCERR && last.len == 0 && !last.data);

    /* With a callback, a service may end with a reply outstanding. */
    OK(outer = tpacall("LEAVE_A_CALL", NULL, 0, 0));
    while (replies < 5) {
        await(&replies);
        CHECK(last.errcode == 0);
    }
    CHECK(tpunregcb() == 1);
    OK(cd = tpacall("ECHO", text("collected"), 0, 0));
    tpuschedule(1000);
    OK(collect(cd));
    CHECK(replies == 5);
}

static int save(const char *request)
{
    int cd = tpacall("SAVE", request ? text(request) : NULL, 0, 0);

    await(&served);
    return cd;
}

static void a_context_is_used_once(void)
{
    CTX_T blank = {{0}};
    int cd = save(NULL);

    FAILS(tpgetrply(&cd, into(), &len, TPNOBLOCK), TPEBLOCK);
    FAILS(tprelay("ECHO", NULL, 0, 0, NULL), TPEINVAL);
    FAILS(tprelay("ECHO", NULL, 0, 0, &blank), TPEINVAL);
    FAILS(tprelay("ECHO", FOREIGN, 1, 0, saved), TPEINVAL);
    FAILS(tprelay(NULL, NULL, 0, 0, saved), TPEINVAL);
    FAILS(tprelay("ECHO", NULL, 0, UNKNOWN_FLAG, saved), TPEINVAL);
    CHECK(tprelay("ECHO", text("relayed"), 0, 0, &copied) == 1);
    FAILS(tprelay("ECHO", NULL, 0, 0, saved), TPEINVAL);
    FAILS(tpcancelctx(&copied), TPEINVAL);
    OK(collect(cd));
    SAME(reply, "relayed");

    cd = save(NULL);
    CHECK(tpcancelctx(saved) == 1);
    FAILS(collect(cd), TPESVCERR);
    cd = save(NULL);
    CHECK(tprelay("ABSENT", NULL, 0, 0, saved) == 1);
    FAILS(collect(cd), TPESVCERR);
    OK(collect(save("cancel")));
    SAME(reply, "not saved after all");
}

int usermain(int argc, char **argv)
{
    (void)argc, (void)argv;
    scheduling_waits_as_it_is_told();
    descriptors_are_watched_while_they_are_set();
    a_callback_takes_replies();
    a_context_is_used_once();
    return 0;
}

/* It offers nothing any more, and can still call. */
int tpsvrdone(void)
{
    FAILS(call("SAVE", NULL), TPENOENT);
    OK(call("ECHO", "done"));
    puts(reply);
    return 0;
}
