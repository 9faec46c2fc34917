/* Services for calls, and every way in which a service can end. */
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

static ringbus_token held[8];
static int holding, counted;
static char *last_request, *last_returned;
static char last_reply[32];

int tpsvrinit(int argc, char **argv)
{
    for (int at = 1; at < argc; at++)
        printf("argument %s\n", argv[at]);
    tpreturn(TPSUCCESS, 0, NULL, 0, 0);
    CHECK(tperrno == TPEPROTO);
    NONE(tpsavectx(), TPEPROTO);
    FAILS(tpschedule(-1), TPEPROTO);
    if (argc > 1 && strcmp(argv[1], "fork") == 0 && fork() > 0) {
        int status;

        _exit(wait(&status) < 0 ? 99 : WEXITSTATUS(status));
    }
    return argc > 1 && strcmp(argv[1], "refuse") == 0 ? -1 : 0;
}

int tpsvrdone(void)
{
    tpreturn(TPSUCCESS, 0, NULL, 0, 0);
    CHECK(tperrno == TPEPROTO);
    tpforward("ECHO", NULL, 0, 0);
    CHECK(tperrno == TPEPROTO);
    NONE(tpsavectx(), TPEPROTO);
    puts("done");
    return 0;
}

SERVICE(ECHO)
{
    tpreturn(TPSUCCESS, 7, request->data, request->len, 0);
    CHECK(!"tpreturn has come back");
}

/* A struct needs no length. */
SERVICE(ECHO_STRUCT)
{
    tpreturn(TPSUCCESS, 0, request->data, 0, 0);
}

SERVICE(FAIL)
{
    OK(ringbus_set_reason("out of stock"));
    tpreturn(TPFAIL, -42, string("sorry"), 0, 0);
}

SERVICE(EMPTY)
{
    answer(NULL);
}

SERVICE(DESCRIBE)
{
    char type[9] = "NULL", subtype[17] = "", line[256];

    if (request->data)
        OK(tptypes(request->data, type, subtype));
    snprintf(line, sizeof line, "%s %s/%s %ld %ld", request->name, type, subtype, request->len,
             request->flags);
    answer(line);
}

/* Replies with a CARRAY of as many bytes as the request says. */
SERVICE(BYTES)
{
    long size = atol(request->data);

    tpreturn(TPSUCCESS, 0, memset(tpalloc("CARRAY", NULL, size), 'x', (size_t)size), size, 0);
}

SERVICE(HOLD)
{
    CHECK((held[holding++] = ringbus_defer()));
}

SERVICE(RELEASE)
{
    while (holding > 0)
        ringbus_reply(held[--holding], TPSUCCESS, 0, NULL, text("released"), 0);
    answer(NULL);
}

/* Keeps the whole server busy, from one meeting to the other. */
SERVICE(BLOCK)
{
    meet("blocked", O_WRONLY);
    meet("unblocked", O_RDONLY);
    answer(NULL);
}

SERVICE(COUNT)
{
    counted += (request->flags & TPNOREPLY) != 0;
    tpreturn(TPSUCCESS, counted, NULL, 0, 0);
}

SERVICE(FORWARD)
{
    tpforward(request->data, request->data, 0, 0);
    CHECK(!"tpforward has come back");
}

SERVICE(MISBEHAVE)
{
    const char *how = request->data;
    char *buffer = tpalloc("CARRAY", NULL, 4);

    if (strcmp(how, "too long") == 0)
        tpreturn(TPSUCCESS, 0, buffer, 5, 0);
    tpfree(buffer);
    if (strcmp(how, "freed buffer") == 0)
        tpreturn(TPSUCCESS, 0, buffer, 4, 0);
    if (strcmp(how, "foreign buffer") == 0)
        tpreturn(TPSUCCESS, 0, FOREIGN, 4, 0);
    if (strcmp(how, "flags") == 0)
        tpreturn(TPSUCCESS, 0, NULL, 0, UNKNOWN_FLAG);
    if (strcmp(how, "forward a foreign buffer") == 0)
        tpforward("ECHO", FOREIGN, 4, 0);
    if (strcmp(how, "forward to NULL") == 0)
        tpforward(NULL, NULL, 0, 0);
    if (strcmp(how, "reply outstanding") == 0) {
        OK(tpacall("EMPTY", NULL, 0, 0));
        answer("unseen");
    }
    if (strcmp(how, "no tpreturn") != 0)
        answer("there is no such way to misbehave");
}

SERVICE(ODD_RESULT)
{
    tpreturn(12345, 5, NULL, 0, 0);
}

SERVICE(KEEP_POINTERS)
{
    tpfree(request->data);
    SAME(request->data, "request");
    CHECK((last_request = tprealloc(request->data, 1 << 20)));
    SAME(last_request, "request");
    tpreturn(TPSUCCESS, 0, last_returned = string("returned"), 0, 0);
}

SERVICE(CHECK_POINTERS)
{
    FAILS(tptypes(last_request, NULL, NULL), TPEINVAL);
    FAILS(tptypes(last_returned, NULL, NULL), TPEINVAL);
    answer(NULL);
}

SERVICE(GROW)
{
    char *larger = tprealloc(request->data, 100000);

    tpreturn(TPSUCCESS, 0, strcat(larger, " and more"), 0, 0);
}

SERVICE(ADVERTISE)
{
    char name[XATMI_SERVICE_NAME_LENGTH + 1] = "";

    OK(tpadvertise("ADDED", DESCRIBE));
    OK(tpadvertise("ADDED", DESCRIBE));
    FAILS(tpadvertise("ADDED", ECHO), TPEMATCH);
    FAILS(tpadvertise("ECHO", DESCRIBE), TPEMATCH);
    FAILS(tpadvertise(NULL, ECHO), TPEINVAL);
    FAILS(tpadvertise("", ECHO), TPEINVAL);
    FAILS(tpadvertise("NO_FUNCTION", NULL), TPEINVAL);
    FAILS(tpadvertise(memset(name, 'n', 128), ECHO), TPEINVAL);
    OK(tpadvertise(name + 1, ECHO));
    answer(NULL);
}

SERVICE(UNADVERTISE)
{
    OK(tpunadvertise("ADDED"));
    FAILS(tpunadvertise("ADDED"), TPENOENT);
    FAILS(tpunadvertise(NULL), TPEINVAL);
    answer(NULL);
}

SERVICE(OUT_OF_PLACE)
{
    FAILS(tpinit(NULL), TPEPROTO);
    FAILS(tpstart(NULL), TPEPROTO);
    FAILS(tpterm(), TPEPROTO);
    FAILS(tpend(), TPEPROTO);
    FAILS(tpschedule(-1), TPEPROTO);
    FAILS(tpchkunsol(), TPEPROTO);
    FAILS(tpsetunsol_flag(TPUNSOL_POLL), TPEPROTO);
    FAILS(tpgetunsol(UNSOL_ANY, into(), &len, 0), TPEPROTO);
    CHECK(tpsetunsol(NULL) == TPUNSOLERR && tperrno == TPEPROTO);
    /* Nothing could ever answer it. */
    FAILS(call("ECHO", "itself"), TPEPROTO);
    answer(NULL);
}

static void take_reply(UCSMSGINFO *info)
{
    snprintf(last_reply, sizeof last_reply, "%s", info->data);
    OK(ringbus_reply(held[--holding], TPSUCCESS, 0, NULL, text(last_reply), 0));
    OK(tpunregcb());
}

/* A callback works in a server with no usermain too. */
SERVICE(CALL_BACK)
{
    OK(tpregcb(take_reply));
    OK(tpacall("ECHO", request->data, 0, 0));
    CHECK((held[holding++] = ringbus_defer()));
    answer("unseen");
}

/* Its call can be ended by a signal, and the main loop's wait after it must not be. */
SERVICE(PESTER)
{
    FAILS(call("ABSENT", NULL), TPENOENT);
    pester(1);
    answer(NULL);
}

SERVICE(EXIT)
{
    tpreturn(TPEXIT, 3, string("leaving"), 0, 0);
}

SERVICE(DOWN)
{
    CHECK(tpsvrdown() == 1);
    answer("still answered");
}

SERVICE(DIE)
{
    _exit(9);
}

/* The last to be offered. */
SERVICE(ready)
{
    answer(NULL);
}
