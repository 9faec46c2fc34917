/* The rules of transactions. A and B are ledgers with a store each, and AUTO has AUTOTRAN.
   The argument picks a part. This program has a store of its own. */
#include <pthread.h>
#include <sys/wait.h>

#include "check.h"
#include "store.h"

static void says(const char *service, const char *steps, const char *expected)
{
    OK(call(service, steps));
    SAME(reply, expected);
}

static int outside(const char *service, const char *steps)
{
    return tpcall(service, text(steps), 0, into(), &len, TPNOTRAN);
}

static long state(void)
{
    TXINFO info;

    CHECK(tx_info(&info) == 1 && info.xid.formatID != -1 && info.xid.gtrid_length > 0);
    return info.transaction_state;
}

static void is_doomed(void)
{
    CHECK(state() == TX_ROLLBACK_ONLY);
    FAILS(tpcommit(0), TPEABORT);
    CHECK(tpgetlev() == 0);
}

static void demarcation(void)
{
    TXINFO info;

    CHECK(tx_info(&info) == 0 && info.xid.formatID == -1 && tpgetlev() == 0);
    FAILS(tpcommit(0), TPEPROTO);
    FAILS(tpabort(0), TPEPROTO);
    CHECK(tx_commit() == TX_PROTOCOL_ERROR && tx_rollback() == TX_PROTOCOL_ERROR);
    FAILS(tpbegin(0, 1), TPEINVAL);
    OK(tpbegin(0, 0));
    FAILS(tpbegin(0, 0), TPEPROTO);
    FAILS(tpcommit(1), TPEINVAL);
    FAILS(tpabort(1), TPEINVAL);
    FAILS(tpterm(), TPEPROTO);
    FAILS(tpclose(), TPEPROTO);
    CHECK(tx_begin() == TX_PROTOCOL_ERROR && tx_close() == TX_PROTOCOL_ERROR && tx_open() == TX_OK);
    store_put("own");
    says("A", "put a1 level meddle", "1");
    says("A", "has a1 call B put b1 level", "y1");
    CHECK(outside("A", "has a1 level") == 0 && strcmp(reply, "n0") == 0);
    CHECK(state() == TX_ACTIVE && tx_commit() == TX_OK && store_has("own"));
    says("A", "has a1 call B has b1", "yy");

    CHECK(tx_set_commit_return(2) == TX_EINVAL && tx_set_transaction_control(2) == TX_EINVAL);
    CHECK(tx_set_transaction_timeout(-1) == TX_EINVAL && tx_set_transaction_timeout(90) == TX_OK);
    CHECK(tx_set_transaction_control(TX_CHAINED) == TX_OK && tx_begin() == TX_OK);
    says("A", "put a2", "");
    CHECK(tx_rollback() == TX_OK && tpgetlev() == 1);
    FAILS(call("A", "fail"), TPESVCFAIL);
    CHECK(tx_commit() == TX_ROLLBACK && tperrno == TPEABORT && state() == TX_ACTIVE);
    says("A", "put a3", "");
    CHECK(tx_commit() == TX_OK && tpscmt(TP_CMT_LOGGED) == TP_CMT_COMPLETE);
    CHECK(tx_info(&info) == 1 && info.when_return == TX_COMMIT_DECISION_LOGGED);
    CHECK(info.transaction_control == TX_CHAINED && info.transaction_timeout == 90);
    FAILS(tpscmt(0), TPEINVAL);
    says("A", "has a2 has a3 put a4", "ny");
    CHECK(tx_set_transaction_control(TX_UNCHAINED) == TX_OK && tx_commit() == TX_OK && !tpgetlev());

    /* Tmax's way of leaving rolls back. */
    OK(tpbegin(0, 0));
    says("A", "put a5", "");
    CHECK(tpend() == 1 && tpgetlev() == 0);
    says("A", "has a5", "n");
}

static void failures(void)
{
    const char *const broken[] = {"put x vanish", "put x foreign", "suspend", "suspend begin"};
    int cd;

    OK(tpbegin(0, 0));
    FAILS(call("ABSENT", ""), TPENOENT);
    FAILS(tpcall("A", FOREIGN, 0, into(), &len, 0), TPEINVAL);
    FAILS(tpacall("A", text(""), 0, TPNOREPLY), TPEINVAL);
    OK(tpacall("A", text(""), 0, TPNOREPLY | TPNOTRAN));
    FAILS(outside("A", "fail"), TPESVCFAIL);
    FAILS(tpcall("A", text("bytes"), 0, into(), &len, TPNOCHANGE | TPNOTRAN), TPEOTYPE);
    OK(tpcancel(tpacall("A", text(""), 0, TPNOTRAN)));
    OK(cd = tpacall("A", text("put kept"), 0, 0));
    FAILS(tpcancel(cd), TPETRAN);
    OK(collect(cd));
    OK(tpcommit(0));

    OK(tpbegin(0, 0));
    FAILS(call("A", "put x fail"), TPESVCFAIL);
    CHECK(tpurcode == 7);
    says("A", "has x", "y");
    OK(outside("B", "put despite"));
    is_doomed();
    for (size_t at = 0; at < sizeof broken / sizeof *broken; at++) {
        OK(tpbegin(0, 0));
        FAILS(call("A", broken[at]), TPESVCERR);
        is_doomed();
    }
    OK(tpbegin(0, 0));
    says("A", "put x call B fail", "error");
    is_doomed();
    OK(tpbegin(0, 0));
    FAILS(tpcall("A", text("put x bytes"), 0, into(), &len, TPNOCHANGE), TPEOTYPE);
    is_doomed();
    OK(tpbegin(0, 0));
    OK(cd = tpacall("A", text("put x bytes"), 0, 0));
    FAILS(tpgetrply(&cd, into(), &len, TPNOCHANGE | TPGETANY), TPEOTYPE);
    is_doomed();
    FAILS(call("A", "begin put x"), TPESVCERR);
    says("A", "begin put its-own commit level", "0");

    for (int commits = 0; commits < 2; commits++) {
        int earlier = tpacall("B", text("level"), 0, 0), other;

        OK(tpbegin(0, 0));
        OK(cd = tpacall("A", text("put x"), 0, 0));
        OK(other = tpacall("B", text("level"), 0, TPNOTRAN));
        CHECK(commits ? tpcommit(0) == -1 && tperrno == TPEABORT : tpabort(0) == 0);
        FAILS(collect(cd), TPEBADDESC);
        CHECK(collect(other) == 0 && collect(earlier) == 0 && strcmp(reply, "0") == 0);
    }
    says("A", "has x has kept has its-own call B has despite", "nyyy");
}

static void timeouts(void)
{
    long event;
    int cd, other;

    /* The transaction's clock replaces this one, and outlasts it. */
    OK(tpsblktime(1, TPBLK_ALL));
    OK(tpbegin(3, 0));
    says("A", "put late", "");
    OK(cd = tpacall("B", text("meet first"), 0, TPNOTRAN));
    OK(other = tpacall("B", text("level"), 0, TPNOTRAN));
    FAILS(tpgetrply(&cd, into(), &len, TPNOTIME), TPETIME);
    CHECK(state() == TX_TIMEOUT_ROLLBACK_ONLY);
    FAILS(collect(cd), TPEBADDESC);
    meet("first", O_WRONLY);
    FAILS(tpgetrply(&cd, into(), &len, TPGETANY), TPETIME);
    FAILS(call("A", ""), TPETIME);
    FAILS(outside("A", ""), TPETIME);
    FAILS(tpacall("A", text(""), 0, TPNOTRAN | TPNOREPLY), TPETIME);
    FAILS(tpconnect("A", text(""), 0, TPSENDONLY), TPETIME);
    FAILS(tpsend(cd, NULL, 0, 0, &event), TPETIME);
    FAILS(tpenq("jobs", NULL, text(""), 0, 0), TPETIME);
    OK(tpacall("A", text(""), 0, TPNOTRAN | TPNOREPLY | TPNOBLOCK));
    FAILS(tpcommit(0), TPEABORT);
    OK(tpsblktime(0, TPBLK_ALL));
    OK(collect(other));

    CHECK(tx_set_transaction_timeout(2) == TX_OK && tx_begin() == TX_OK);
    FAILS(call("A", "put late meet second"), TPETIME);
    meet("second", O_WRONLY);
    CHECK(tx_rollback() == TX_OK);
    says("A", "has late", "n");
}

static void conversations(void)
{
    long event;

    for (int round = 0; round < 4; round++) {
        const char *steps = round == 1 ? "talk fail" : "talk level";
        int cd;

        OK(tpbegin(0, 0));
        OK(cd = tpconnect("A", text(steps), 0, TPSENDONLY));
        OK(tpsend(cd, text(round ? "unsaid" : "said"), 0, 0, &event));
        if (round < 2) {
            OK(tpsend(cd, NULL, 0, TPRECVONLY, &event));
            FAILS(tprecv(cd, into(), &len, 0, &event), TPEEVENT);
            CHECK(event == (round ? TPEV_SVCFAIL : TPEV_SVCSUCC));
        } else if (round == 2) {
            OK(tpdiscon(cd));
        }
        if (round == 0) {
            SAME(reply, "1");
            OK(tpcommit(0));
        } else if (round == 3) {
            CHECK(tpabort(0) == 0);
            FAILS(tpdiscon(cd), TPEBADDESC);
        } else {
            is_doomed();
        }
    }
    OK(tpbegin(0, 0));
    int cd = tpconnect("A", text("level"), 0, TPRECVONLY | TPNOTRAN);

    OK(tpcommit(0));
    FAILS(tprecv(cd, into(), &len, 0, &event), TPEEVENT);
    SAME(reply, "0");
    says("A", "has said has unsaid", "yn");
}

static void forwards(void)
{
    for (int commits = 0; commits < 2; commits++) {
        OK(tpbegin(0, 0));
        says("A", "put f1 forward B put f2 level", "1");
        says("A", "save relay B put f3 level", "1");
        OK(ringbus_set_header("trace", "t"));
        says("A", "put f4 forward-out B put out1 level header trace", "0t");
        says("A", "save relay-out A put out2 level", "0");
        OK(call("A", "put f5 token +"));
        CHECK((commits ? tpcommit(0) : tpabort(0)) == 0);
        says("A", "has f1 has f4 has f5 has out2 call B has f2 has f3 has out1",
             commits ? "yyyyyyy" : "nnnynny");
    }
    OK(tpbegin(0, 0));
    FAILS(call("A", "forward B fail"), TPESVCFAIL);
    is_doomed();
    OK(tpbegin(0, 0));
    FAILS(call("A", "token -"), TPESVCFAIL);
    is_doomed();
    OK(tpbegin(0, 0));
    FAILS(call("A", "forward-out ABSENT x"), TPESVCERR);
    is_doomed();
}

static void automatic(void)
{
    says("AUTO", "put a level meddle save call B put b", "1refused");
    FAILS(call("AUTO", "put x fail"), TPESVCFAIL);
    FAILS(call("AUTO", "put x vanish"), TPESVCERR);
    FAILS(call("AUTO", "put x foreign"), TPESVCERR);
    FAILS(call("AUTO", "put x suspend"), TPESVCERR);
    FAILS(call("AUTO", "put x call B put x fail"), TPESVCERR);
    FAILS(call("AUTO", "put x token -"), TPESVCFAIL);
    OK(call("AUTO", "put c token +"));

    /* A is another service of the same server. */
    OK(ringbus_set_header("trace", "t"));
    says("AUTO", "put d forward A has d forward B put e level header trace", "1t");
    FAILS(call("AUTO", "put x forward A put x forward B put x fail"), TPESVCFAIL);
    CHECK(tpurcode == 7 && strcmp(reply, "failed") == 0);
    FAILS(call("AUTO", "put x forward ABSENT x"), TPESVCERR);
    FAILS(call("AUTO", "put x forward A call B fail"), TPESVCERR);
    FAILS(call("AUTO", "put f forward-out B fail"), TPESVCFAIL);

    OK(tpbegin(0, 0));
    says("AUTO", "put x", "");
    CHECK(tpabort(0) == 0);
    says("A", "level has a has c has d has f has x call B has b has e has x", "0yyyynyyn");
}

static void *stranger(void *id)
{
    CHECK(tpgetlev() == 0);
    FAILS(tpresume(id, 0), TPEINVAL);
    OK(tpbegin(0, 0));
    store_put("thread");
    OK(tpcommit(0));
    return NULL;
}

static int heard;

static void hear(char *data, long size, long flags)
{
    char *steps = string("put heard level");

    (void)data, (void)size, (void)flags;
    CHECK(tpgetlev() == 0);
    store_put("heard");
    OK(tpcall("B", steps, 0, &steps, &size, 0));
    SAME(steps, "0");
    tpfree(steps);
    OK(tpbegin(0, 0));
    store_put("left-open");
    heard++;
}

static void suspension(void)
{
    TPTRANID id, none = {{0}};
    pthread_t thread;
    int cd, status;

    FAILS(tpsuspend(&id, 0), TPEPROTO);
    FAILS(tpresume(&none, 0), TPEINVAL);
    OK(tpbegin(0, 0));
    store_put("outer");
    FAILS(tpsuspend(NULL, 0), TPEINVAL);
    OK(cd = tpacall("A", text("put outer suspend begin put inner commit resume has outer"), 0, 0));
    FAILS(tpsuspend(&id, 0), TPEPROTO);
    CHECK(collect(cd) == 0 && strcmp(reply, "y") == 0);
    OK(tpsuspend(&id, 0));
    CHECK(tpgetlev() == 0 && !store_has("outer"));
    CHECK(pthread_create(&thread, NULL, stranger, &id) == 0 && pthread_join(thread, NULL) == 0);
    OK(tpbegin(0, 0));
    FAILS(tpresume(&id, 0), TPEPROTO);
    says("A", "has outer has inner", "ny");
    OK(tpcommit(0));
    OK(tpresume(&id, 0));

    tpsetunsol(hear);
    OK(tpbroadcast(NULL, NULL, "listener", NULL, 0, 0));
    while (!heard)
        OK(tpchkunsol());
    CHECK(tpgetlev() == 1 && store_has("outer"));
    if (fork() == 0) {
        CHECK(tpgetlev() == 0 && tx_commit() == TX_PROTOCOL_ERROR);
        /* At an exit, valgrind would count the memory of the parent's other threads as lost. */
        CHECK(execlp("true", "true", (char *)NULL) == 0);
    }
    CHECK(wait(&status) > 0 && status == 0);
    says("A", "has outer", "y");
    CHECK(tpabort(0) == 0);
    FAILS(tpresume(&id, 0), TPEINVAL);
    CHECK(!store_has("outer") && store_has("heard") && store_has("thread"));
    CHECK(!store_has("left-open"));
    says("B", "has heard", "y");
}

static void queues(void)
{
    TPQCTL control = {.flags = TPQWAIT}, peek = {.flags = TPQPEEK};
    char *bytes = tpalloc("CARRAY", NULL, 1);

    for (int commits = 0; commits < 2; commits++) {
        OK(tpbegin(0, 0));
        OK(tpenq("jobs", NULL, text("first"), 0, 0));
        OK(tpenqueue("", "jobs", NULL, text("second"), 0, 0));
        FAILS(tpdeq("jobs", NULL, into(), &len, 0), TPEMATCH);
        FAILS(tpenq("absent", NULL, text(""), 0, 0), TPENOENT);
        OK(tpenq("audit", NULL, text("tried"), 0, TPNOTRAN));
        OK(tpenqueue("", "audit", NULL, text("tried"), 0, TPNOTRAN));
        says("A", commits ? "put queued" : "put x", "");
        CHECK((commits ? tpcommit(0) : tpabort(0)) == 0);
    }
    OK(tpbegin(0, 0));
    FAILS(tpdeq("jobs", NULL, &bytes, &len, TPNOCHANGE), TPEOTYPE);
    tpfree(bytes);
    is_doomed();
    for (int commits = 0; commits < 2; commits++) {
        OK(tpbegin(0, 0));
        OK(tpdeq("jobs", NULL, into(), &len, TPBLOCK));
        SAME(reply, "first");
        OK(tpdequeue("", "jobs", &control, into(), &len, 0));
        SAME(reply, "second");
        OK(tpdequeue("", "audit", &peek, into(), &len, 0));
        OK(tpdeq("audit", NULL, into(), &len, TPNOTRAN));
        OK(tpdequeue("", "audit", NULL, into(), &len, TPNOTRAN));
        CHECK((commits ? tpcommit(0) : tpabort(0)) == 0);
        control.flags = TPQWAIT, peek.flags = TPQPEEK;
    }
    FAILS(tpdeq("jobs", NULL, into(), &len, 0), TPEMATCH);
    FAILS(tpdeq("audit", NULL, into(), &len, 0), TPEMATCH);
    says("A", "has queued has x", "yn");
    OK(tpbegin(2, 0));
    FAILS(tpdequeue("", "jobs", &control, into(), &len, TPNOTIME), TPETIME);
    FAILS(tpcommit(0), TPEABORT);
}

static void uncoordinated(void)
{
    FAILS(tpbegin(0, 0), TPETRAN);
    CHECK(strstr(ringbus_error(), "[transactions]") && tx_begin() == TX_ERROR && !tpgetlev());
    FAILS(call("AUTO", ""), TPESVCERR);
    says("A", "level", "0");
}

int main(int argc, char **argv)
{
#define PART(name) {#name, name}
    const struct {
        const char *name;
        void (*run)(void);
    } parts[] = {PART(demarcation), PART(failures),  PART(timeouts),   PART(conversations),
                 PART(forwards),    PART(automatic), PART(suspension), PART(queues),
                 PART(uncoordinated)};
    TPINIT *init = (TPINIT *)tpalloc("TPINIT", NULL, sizeof *init);
    size_t at = 0;

    strcpy(init->cltname, "listener");
    OK(tpinit(init));
    tpfree((char *)init);
    while (argc == 2 && strcmp(argv[1], parts[at].name) != 0)
        CHECK(++at < sizeof parts / sizeof *parts);
    parts[at].run();
    CHECK(tpclose() == 0);
    return 0;
}
