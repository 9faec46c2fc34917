/* Calls PostgreSQL's switch as a transaction manager does. Its argument is the open string. */
#include <limits.h>
#include <pthread.h>
#include <ringbus/postgres.h>

#include "check.h"

#define XA(entry, xid, flags) ringbus_postgres_switch.xa_##entry##_entry(xid, 0, flags)
#define RECOVER(xids, room, flags) ringbus_postgres_switch.xa_recover_entry(xids, room, 0, flags)

static char *info;

/* With bytes that SQL, C strings and the name's own separator could each get wrong. */
static XID xid_of(long format, long gtrid, long bqual)
{
    XID xid = {format, gtrid, bqual, {0}};

    for (long at = 0; at < gtrid + bqual; at++)
        xid.data[at] = "'\0_\377\\=\n"[at % 7];
    return xid;
}

/* Gives the number of rows. */
static int run(const char *sql)
{
    PGresult *result = PQexec(ringbus_postgres_connection(), sql);
    int rows = PQntuples(result);

    PQclear(result);
    return rows;
}

static void work(XID *xid, const char *sql)
{
    CHECK(XA(start, xid, TMNOFLAGS) == XA_OK);
    run(sql);
    CHECK(XA(end, xid, TMSUCCESS) == XA_OK);
}

static void *prepare_elsewhere(void *xid)
{
    CHECK(XA(prepare, xid, TMNOFLAGS) == XAER_PROTO && XA(open, info, TMNOFLAGS) == XA_OK);
    CHECK(XA(prepare, xid, TMNOFLAGS) == XA_OK && XA(close, "", TMNOFLAGS) == XA_OK);
    return NULL;
}

static void every_xid_is_recovered_as_it_was(void)
{
    XID xids[] = {xid_of(LONG_MIN, 64, 64), xid_of(0, 1, 1), xid_of(7, 2, 3), xid_of(7, 3, 2)}, found[6];
    pthread_t thread;

    for (int at = 0; at < 4; at++) {
        work(&xids[at], "INSERT INTO keys VALUES (pg_current_xact_id()::text)");
        CHECK(pthread_create(&thread, NULL, prepare_elsewhere, &xids[at]) == 0);
        CHECK(pthread_join(thread, NULL) == 0);
    }
    run("BEGIN; PREPARE TRANSACTION '7_not_ours'");
    CHECK(XA(close, "", TMNOFLAGS) == XA_OK && XA(open, info, TMNOFLAGS) == XA_OK);
    CHECK(RECOVER(found, 3, TMNOFLAGS) == XAER_INVAL && RECOVER(found, 3, TMSTARTRSCAN) == 3);
    CHECK(RECOVER(found + 3, 3, TMENDRSCAN) == 1);
    for (int at = 0; at < 4; at++) {
        int matches = 0;

        for (int other = 0; other < 4; other++)
            matches += memcmp(&xids[at], &found[other], sizeof(XID)) == 0;
        CHECK(matches == 1);
        CHECK((at ? XA(rollback, &xids[at], TMNOFLAGS) : XA(commit, &xids[at], TMNOFLAGS)) == XA_OK);
        CHECK(XA(commit, &xids[at], TMNOFLAGS) == XAER_NOTA);
    }
    run("ROLLBACK PREPARED '7_not_ours'");
    CHECK(run("DELETE FROM keys RETURNING key") == 1);
}

static void each_ending_has_its_result(void)
{
    static const struct {
        const char *sql;
        int result;
    } cases[] = {
        {"TABLE keys", XA_RDONLY},
        {"INSERT INTO keys VALUES ('a'); SELECT 1 / 0", XA_RBROLLBACK},
        {"INSERT INTO keys VALUES ('a'), ('a')", XA_RBINTEGRITY},
        {"ROLLBACK; BEGIN; INSERT INTO keys VALUES ('a')", XA_RBPROTO},
        {"SELECT pg_terminate_backend(pg_backend_pid())", XA_RBCOMMFAIL},
    };
    XID xid = xid_of(1, 8, 8);

    for (size_t at = 0; at < sizeof cases / sizeof *cases; at++) {
        work(&xid, cases[at].sql);
        CHECK(XA(prepare, &xid, TMNOFLAGS) == cases[at].result);
        work(&xid, cases[at].sql);
        CHECK(XA(commit, &xid, TMONEPHASE) == (at ? cases[at].result : XA_OK));
    }
    CHECK(XA(start, &xid, TMNOFLAGS) == XA_OK && run("INSERT INTO keys VALUES ('a') RETURNING 1"));
    CHECK(XA(end, &xid, TMFAIL) == XA_OK && XA(prepare, &xid, TMNOFLAGS) == XA_RBROLLBACK);
    CHECK(run("TABLE keys") == 0);
}

static void a_lost_connection_is_not_a_lost_branch(void)
{
    XID xid = xid_of(2, 8, 8);
    int result;

    work(&xid, "INSERT INTO keys VALUES ('kept')");
    CHECK(XA(prepare, &xid, TMNOFLAGS) == XA_OK);
    while (run("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid <> pg_backend_pid()"
               " AND backend_type = 'client backend'")) {
    }
    CHECK(XA(commit, &xid, TMNOFLAGS) == XAER_RMFAIL);
    while ((result = XA(commit, &xid, TMNOFLAGS)) == XAER_RMFAIL) {
    }
    CHECK(result == XA_OK);
    CHECK(run("TABLE keys") == 1);
}

static void calls_out_of_place_are_refused(void)
{
    XID xid = xid_of(3, 8, 8), other = xid_of(4, 8, 8), too_long = xid_of(3, 65, 1);

    CHECK(XA(start, &too_long, TMNOFLAGS) == XAER_INVAL && XA(start, NULL, TMNOFLAGS) == XAER_INVAL);
    CHECK(XA(start, &xid, TMASYNC) == XAER_ASYNC && XA(start, &xid, TMJOIN) == XAER_NOTA);
    run("BEGIN");
    CHECK(XA(start, &xid, TMNOFLAGS) == XAER_OUTSIDE);
    run("ROLLBACK");
    CHECK(XA(start, &xid, TMNOFLAGS) == XA_OK && XA(start, &other, TMNOFLAGS) == XAER_PROTO);
    CHECK(XA(prepare, &xid, TMNOFLAGS) == XAER_PROTO && XA(close, "", TMNOFLAGS) == XAER_PROTO);
    CHECK(XA(end, &xid, TMSUSPEND) == XA_OK && XA(start, &xid, TMNOFLAGS) == XAER_DUPID);
    CHECK(XA(start, &xid, TMRESUME) == XA_OK && XA(end, &xid, TMSUCCESS) == XA_OK);
    CHECK(XA(commit, &xid, TMNOFLAGS) == XAER_PROTO && XA(rollback, &xid, TMNOFLAGS) == XA_OK);
    CHECK(XA(rollback, &xid, TMNOFLAGS) == XAER_NOTA);
}

int main(int argc, char **argv)
{
    CHECK(argc == 2 && !ringbus_postgres_connection());
    CHECK(XA(open, info = argv[1], TMNOFLAGS) == XA_OK);
    every_xid_is_recovered_as_it_was();
    each_ending_has_its_result();
    a_lost_connection_is_not_a_lost_branch();
    calls_out_of_place_are_refused();
    CHECK(XA(close, "", TMNOFLAGS) == XA_OK);
    return 0;
}
