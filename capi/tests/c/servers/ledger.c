/* Offers a service under each of its arguments. A request is a list of steps, which it takes. */
#include "check.h"
#include "store.h"

static char said[256];
static CTX_T *saved;

static char *word(char **rest)
{
    return *rest ? strsep(rest, " ") : "";
}

static void converse(TPSVCINFO *request)
{
    long event;

    while (tprecv(request->cd, into(), &len, 0, &event) == 0)
        store_put(reply);
    if (event != TPEV_SENDONLY)
        tpreturn(TPFAIL, 0, NULL, 0, 0);
}

/* Takes a step that ends the routine, or leaves its call to another. */
static void finish(const char *step, char *rest)
{
    char *target = word(&rest);

    if (strcmp(step, "fail") == 0) {
        tpreturn(TPFAIL, 7, string("failed"), 0, 0);
    } else if (strcmp(step, "bytes") == 0) {
        tpreturn(TPSUCCESS, 0, tpalloc("CARRAY", NULL, 1), 1, 0);
    } else if (strcmp(step, "foreign") == 0) {
        tpreturn(TPSUCCESS, 0, FOREIGN, 0, 0);
    } else if (strcmp(step, "forward") == 0 || strcmp(step, "forward-out") == 0) {
        tpforward(target, string(rest), 0, step[7] ? TPNOTRAN : 0);
    } else if (strcmp(step, "relay") == 0 || strcmp(step, "relay-out") == 0) {
        OK(tprelay(target, text(rest), 0, step[5] ? TPNOTRAN : 0, saved));
    } else if (strcmp(step, "token") == 0) {
        ringbus_reply(RINGBUS_CURRENT, *target == '+' ? TPSUCCESS : TPFAIL, 0, NULL, NULL, 0);
    } else {
        CHECK(strcmp(step, "vanish") == 0);
    }
}

static void WORK(TPSVCINFO *request)
{
    static char steps[256];
    static TPTRANID suspended;
    char *rest = strcpy(steps, request->data), *step;

    CHECK(tpgetlev() == !!(request->flags & TPTRAN) && tx_info(NULL) == tpgetlev());
    memset(said, 0, sizeof said);
    while (*(step = word(&rest))) {
        if (strcmp(step, "put") == 0) {
            store_put(word(&rest));
        } else if (strcmp(step, "has") == 0) {
            said[strlen(said)] = "?ny"[store_has(word(&rest)) + 1];
        } else if (strcmp(step, "level") == 0) {
            strcat(said, tpgetlev() ? "1" : "0");
        } else if (strcmp(step, "header") == 0) {
            strcat(said, ringbus_header(RINGBUS_REQUEST, word(&rest)));
        } else if (strcmp(step, "begin") == 0) {
            OK(tpbegin(0, 0));
        } else if (strcmp(step, "commit") == 0) {
            OK(tpcommit(0));
        } else if (strcmp(step, "meddle") == 0) {
            FAILS(tpcommit(0), TPEPROTO);
            FAILS(tpabort(0), TPEPROTO);
            FAILS(tpbegin(0, 0), TPEPROTO);
            CHECK(tx_commit() == TX_PROTOCOL_ERROR && tx_rollback() == TX_PROTOCOL_ERROR);
        } else if (strcmp(step, "suspend") == 0) {
            OK(tpsuspend(&suspended, 0));
        } else if (strcmp(step, "resume") == 0) {
            OK(tpresume(&suspended, 0));
        } else if (strcmp(step, "save") == 0) {
            strcat(said, (saved = tpsavectx()) ? "" : tperrno == TPEPROTO ? "refused" : "?");
        } else if (strcmp(step, "meet") == 0) {
            meet(word(&rest), O_RDONLY);
        } else if (strcmp(step, "talk") == 0) {
            converse(request);
        } else if (strcmp(step, "call") == 0) {
            /* Whatever becomes of the call, this service succeeds. */
            char *target = word(&rest);

            strcat(said, call(target, rest) == 0 ? reply : "error");
            break;
        } else {
            finish(step, rest);
            return;
        }
    }
    answer(said);
}

/* Tmax's manual has this tell a commit that is stuck from a service that is. */
void tpsvctimeout(TPSVCINFO *request)
{
    (void)request;
    tpreturn(TPFAIL, tperrno, NULL, 0, 0);
}

int tpsvrinit(int argc, char **argv)
{
    if (tx_open() != TX_OK)
        return 0;
    if (store_open)
        store_open();
    while (--argc > 0)
        OK(tpadvertise(argv[argc], WORK));
    return 0;
}

int tpsvrdone(void)
{
    if (store_close)
        store_close();
    CHECK(tx_close() == TX_OK);
    return 0;
}
