/*
 * The XA switch. A connection belongs to its branch, and not to a thread: any thread of the process
 * can join the branch, prepare it or end it. Only a prepared branch is known to other processes.
 */
#include <pthread.h>
#include <ringbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <userlog.h>

#include "internal.h"

/* The setting lasts as long as this transaction, so it shows whether a service has ended that. */
static const char BEGIN[] = "BEGIN; SET LOCAL ringbus.branch = 'open'";
static const char INSPECT[] = "SELECT current_setting('ringbus.branch'),"
                              " pg_catalog.pg_current_xact_id_if_assigned(), current_user";
/*
 * A prepared transaction belongs to the role that prepared it, so a service's SET ROLE is undone.
 * The deferred triggers run first, as that role.
 */
static const char RESET_ROLE[] =
    "SET CONSTRAINTS ALL IMMEDIATE; SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; ";
/* The view lists the whole cluster's. */
static const char LIST[] = "SELECT gid FROM pg_catalog.pg_prepared_xacts"
                           " WHERE database = current_database() AND owner = current_user";

struct branch {
    char gid[GID_SIZE];
    /*
     * A prepared branch keeps it too. Otherwise the branches that wait for its locks could take every
     * connection that the server allows, and leave none on which to commit it.
     */
    struct connection *connection;
    /* A thread is working in it, or is ending it. Only that thread touches the other members. */
    bool is_claimed;
    bool is_prepared;
    /* xa_end was given TMFAIL. */
    bool has_failed;
    struct branch *next;
};

static pthread_mutex_t branches_lock = PTHREAD_MUTEX_INITIALIZER;
static struct branch *branches;

/* Guards the next two, and the settings while they change. */
static pthread_mutex_t shared_lock = PTHREAD_MUTEX_INITIALIZER;
static int open_threads;
static struct connection *for_recovery;

static _Thread_local struct {
    bool is_open;
    struct branch *branch;
    /* For its statements outside a transaction. */
    struct connection *own;
    /* The scan that xa_recover is part of the way through. */
    PGresult *scan;
    int next_row;
} thread;

/* With branches_lock held. Gives the link to the branch, or else the list's last link. */
static struct branch **find(const char *gid)
{
    struct branch **link = &branches;
    while (*link && strcmp((*link)->gid, gid) != 0)
        link = &(*link)->next;
    return link;
}

static int claim(const char *gid, struct branch **branch)
{
    pthread_mutex_lock(&branches_lock);
    *branch = *find(gid);
    int result = !*branch ? XAER_NOTA : (*branch)->is_claimed ? XAER_PROTO : XA_OK;
    if (result == XA_OK)
        (*branch)->is_claimed = true;
    pthread_mutex_unlock(&branches_lock);
    return result;
}

/* This and `discard` pass `result` on. */
static int unclaim(struct branch *branch, int result)
{
    pthread_mutex_lock(&branches_lock);
    branch->is_claimed = false;
    pthread_mutex_unlock(&branches_lock);
    return result;
}

/* Forgets a claimed branch, and rolls back whatever is still open on its connection. */
static int discard(struct branch *branch, int result)
{
    pthread_mutex_lock(&branches_lock);
    *find(branch->gid) = branch->next;
    pthread_mutex_unlock(&branches_lock);
    if (branch->connection)
        rbpg_give_back(branch->connection);
    free(branch);
    return result;
}

static int create(const char *gid, struct branch **branch)
{
    if (!(*branch = calloc(1, sizeof **branch)))
        return XAER_RMERR;
    strcpy((*branch)->gid, gid);
    (*branch)->is_claimed = true;
    pthread_mutex_lock(&branches_lock);
    struct branch **link = find(gid);
    bool is_new = !*link;
    if (is_new)
        *link = *branch;
    pthread_mutex_unlock(&branches_lock);
    if (!is_new) {
        free(*branch);
        return XAER_DUPID;
    }
    (*branch)->connection = rbpg_take(BEGIN);
    /* After XAER_RMFAIL a manager would close the switch, and with it the thread's own connection. */
    return (*branch)->connection ? XA_OK : discard(*branch, XAER_RMERR);
}

/* The checks that every entry point with an XID starts with. */
static int check(const XID *xid, long flags, char gid[GID_SIZE])
{
    if (flags & TMASYNC)
        return XAER_ASYNC;
    return !thread.is_open ? XAER_PROTO : rbpg_gid_from_xid(xid, gid) ? XA_OK : XAER_INVAL;
}

static const char *sqlstate(const PGresult *result)
{
    const char *code = PQresultErrorField(result, PG_DIAG_SQLSTATE);
    return code ? code : "";
}

/* Whether the server refused the statement, and kept the connection. */
static bool is_refusal(const PGresult *result)
{
    const char *severity = PQresultErrorField(result, PG_DIAG_SEVERITY_NONLOCALIZED);
    return severity && strcmp(severity, "ERROR") == 0;
}

/* The result for a statement whose failure has rolled its branch back. */
static int rolled_back(const PGresult *result)
{
    const char *code = sqlstate(result);
    if (!is_refusal(result))
        return XA_RBCOMMFAIL;
    if (strncmp(code, "23", 2) == 0)
        return XA_RBINTEGRITY;
    if (strcmp(code, "40P01") == 0)
        return XA_RBDEADLOCK;
    return strcmp(code, "40001") == 0 ? XA_RBTRANSIENT : XA_RBROLLBACK;
}

/* Runs a statement that ends the open transaction. It has succeeded only if its tag is `tag`. */
static int end_with(struct branch *branch, const char *sql, const char *tag)
{
    PGresult *result = PQexec(branch->connection->pg, sql);
    int outcome = XA_OK;
    if (PQresultStatus(result) != PGRES_COMMAND_OK) {
        rbpg_complain("commit", branch->connection);
        outcome = is_refusal(result) ? rolled_back(result) : XAER_RMFAIL;
    } else if (strcmp(PQcmdStatus(result), tag) != 0) {
        outcome = XA_RBROLLBACK;
    }
    PQclear(result);
    return outcome;
}

/* XA_OK or XA_RDONLY if the open branch can be committed, and otherwise why it must be rolled back. */
static int inspect(struct branch *branch, bool *has_changed_role)
{
    if (branch->has_failed || PQtransactionStatus(branch->connection->pg) == PQTRANS_INERROR)
        return XA_RBROLLBACK;
    PGresult *result = PQexec(branch->connection->pg, INSPECT);
    int outcome;
    if (PQntuples(result) != 1) {
        rbpg_complain("commit", branch->connection);
        outcome = rolled_back(result);
    } else if (strcmp(PQgetvalue(result, 0, 0), "open") != 0) {
        userlog("PostgreSQL: a service ran its own COMMIT or ROLLBACK, which took effect by itself");
        outcome = XA_RBPROTO;
    } else {
        *has_changed_role = strcmp(PQgetvalue(result, 0, 2), rbpg_role()) != 0;
        outcome = PQgetisnull(result, 0, 1) ? XA_RDONLY : XA_OK;
    }
    PQclear(result);
    return outcome;
}

/* Runs a statement on recovery's connection. NULL if there is none to be had. */
static PGresult *recovering(const char *sql)
{
    pthread_mutex_lock(&shared_lock);
    if (!for_recovery)
        for_recovery = rbpg_connect(FOR_RECOVERY);
    PGresult *result = for_recovery && rbpg_mend(for_recovery) ? PQexec(for_recovery->pg, sql) : NULL;
    pthread_mutex_unlock(&shared_lock);
    return result;
}

/*
 * Commits or rolls back a prepared branch. `branch` is NULL if this process does not have it. No
 * failure is XAER_RMERR, which would have the manager give up a branch that is still prepared.
 */
static int settle(const char *verb, const char *gid, struct branch *branch)
{
    char sql[GID_SIZE + 32];
    snprintf(sql, sizeof sql, "%s PREPARED '%s'", verb, gid);
    PGresult *result = branch ? PQexec(branch->connection->pg, sql) : recovering(sql);
    int outcome = XA_OK;
    if (PQresultStatus(result) != PGRES_COMMAND_OK)
        outcome = strcmp(sqlstate(result), "42704") == 0 ? XAER_NOTA : XAER_RMFAIL;
    if (outcome == XAER_RMFAIL && is_refusal(result))
        userlog("PostgreSQL: %s has failed: %s", sql,
                PQresultErrorField(result, PG_DIAG_MESSAGE_PRIMARY));
    PQclear(result);
    return branch ? discard(branch, outcome) : outcome;
}

PGconn *ringbus_postgres_connection(void)
{
    if (thread.branch)
        return thread.branch->connection->pg;
    if (!thread.own && thread.is_open)
        thread.own = rbpg_connect(FOR_THREAD);
    rbpg_make_current(thread.own);
    return thread.own && rbpg_mend(thread.own) ? thread.own->pg : NULL;
}

/* The child shares the parent's sockets, so it must neither use them nor close them politely. */
static void forget_parent(void)
{
    branches_lock = shared_lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    branches = NULL;
    for_recovery = NULL;
    open_threads = 0;
    memset(&thread, 0, sizeof thread);
    rbpg_forget_pool();
}

static void watch_forks(void)
{
    pthread_atfork(NULL, NULL, forget_parent);
}

/* The threads on which ringbus ends branches run no embedded SQL. */
static bool is_librarys_thread(void)
{
    char name[16] = "";
    prctl(PR_GET_NAME, name);
    return strcmp(name, "ringbus-branch") == 0 || strcmp(name, "ringbus-recover") == 0;
}

static int pg_close(char *info, int rmid, long flags)
{
    (void)info, (void)rmid;
    if (flags & TMASYNC)
        return XAER_ASYNC;
    if (thread.branch)
        return XAER_PROTO;
    if (!thread.is_open)
        return XA_OK;
    rbpg_disconnect(thread.own);
    PQclear(thread.scan);
    memset(&thread, 0, sizeof thread);
    pthread_mutex_lock(&shared_lock);
    if (--open_threads == 0) {
        while (branches)
            discard(branches, XA_OK);
        rbpg_disconnect(for_recovery);
        for_recovery = NULL;
        rbpg_unconfigure();
    }
    pthread_mutex_unlock(&shared_lock);
    return XA_OK;
}

static int pg_open(char *info, int rmid, long flags)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    if (flags & TMASYNC)
        return XAER_ASYNC;
    if (thread.is_open)
        return XA_OK;
    pthread_once(&once, watch_forks);
    pthread_mutex_lock(&shared_lock);
    int result = rbpg_configure(info ? info : "");
    thread.is_open = result == XA_OK;
    open_threads += thread.is_open;
    pthread_mutex_unlock(&shared_lock);
    if (thread.is_open)
        ringbus_name_store(rbpg_database());
    /* In a thread with no connection of its own, ECPG would use one that belongs to a branch. */
    if (thread.is_open && rbpg_has_ecpg() && !is_librarys_thread() && !ringbus_postgres_connection()) {
        pg_close(info, rmid, TMNOFLAGS);
        return XAER_RMERR;
    }
    return result;
}

static int pg_start(XID *xid, int rmid, long flags)
{
    (void)rmid;
    char gid[GID_SIZE];
    struct branch *branch;
    int result = check(xid, flags, gid);
    if (result != XA_OK)
        return result;
    if (thread.branch)
        return XAER_PROTO;
    PGTransactionStatusType own = thread.own ? PQtransactionStatus(thread.own->pg) : PQTRANS_IDLE;
    if (own != PQTRANS_IDLE && own != PQTRANS_UNKNOWN)
        return XAER_OUTSIDE;
    result = flags & (TMJOIN | TMRESUME) ? claim(gid, &branch) : create(gid, &branch);
    if (result == XA_OK && (branch->is_prepared || branch->has_failed))
        result = unclaim(branch, branch->is_prepared ? XAER_PROTO : XA_RBROLLBACK);
    thread.branch = result == XA_OK ? branch : NULL;
    rbpg_make_current(thread.branch ? thread.branch->connection : thread.own);
    return result;
}

static int pg_end(XID *xid, int rmid, long flags)
{
    (void)rmid;
    char gid[GID_SIZE];
    struct branch *branch = thread.branch;
    int result = check(xid, flags, gid);
    if (result != XA_OK)
        return result;
    if (branch && strcmp(branch->gid, gid) == 0) {
        thread.branch = NULL;
        /* This makes the thread's own connection current again, and mends it. */
        if (rbpg_has_ecpg())
            ringbus_postgres_connection();
    } else if ((result = claim(gid, &branch)) != XA_OK) {
        /* A suspended branch can be ended without being resumed, so only now is this an error. */
        return result;
    }
    branch->has_failed |= (flags & TMFAIL) != 0;
    return unclaim(branch, XA_OK);
}

static int pg_prepare(XID *xid, int rmid, long flags)
{
    (void)rmid;
    char gid[GID_SIZE], sql[sizeof RESET_ROLE + GID_SIZE + 32];
    struct branch *branch;
    bool has_changed_role = false;
    int result = check(xid, flags, gid);
    if (result != XA_OK || (result = claim(gid, &branch)) != XA_OK)
        return result;
    if (branch->is_prepared)
        return unclaim(branch, XAER_PROTO);
    result = inspect(branch, &has_changed_role);
    if (result == XA_RDONLY) {
        result = end_with(branch, "COMMIT", "COMMIT");
        return discard(branch, result == XA_OK ? XA_RDONLY : result);
    }
    snprintf(sql, sizeof sql, "%sPREPARE TRANSACTION '%s'", has_changed_role ? RESET_ROLE : "", gid);
    if (result != XA_OK || (result = end_with(branch, sql, "PREPARE TRANSACTION")) != XA_OK)
        return discard(branch, result);
    branch->is_prepared = true;
    return unclaim(branch, XA_OK);
}

static int pg_commit(XID *xid, int rmid, long flags)
{
    (void)rmid;
    char gid[GID_SIZE];
    struct branch *branch;
    bool is_one_phase = flags & TMONEPHASE, has_changed_role;
    int result = check(xid, flags, gid);
    if (result != XA_OK)
        return result;
    if ((result = claim(gid, &branch)) != XA_OK)
        return result == XAER_NOTA && !is_one_phase ? settle("COMMIT", gid, NULL) : result;
    if (branch->is_prepared == is_one_phase)
        return unclaim(branch, XAER_PROTO);
    if (branch->is_prepared)
        return settle("COMMIT", gid, branch);
    result = inspect(branch, &has_changed_role);
    if (result == XA_OK || result == XA_RDONLY)
        result = end_with(branch, "COMMIT", "COMMIT");
    return discard(branch, result);
}

static int pg_rollback(XID *xid, int rmid, long flags)
{
    (void)rmid;
    char gid[GID_SIZE];
    struct branch *branch;
    int result = check(xid, flags, gid);
    if (result != XA_OK)
        return result;
    if ((result = claim(gid, &branch)) != XA_OK)
        return result == XAER_NOTA ? settle("ROLLBACK", gid, NULL) : result;
    return branch->is_prepared ? settle("ROLLBACK", gid, branch) : discard(branch, XA_OK);
}

static bool is_listed(const PGresult *scan, const char *gid)
{
    int row = PQntuples(scan) - 1;
    while (row >= 0 && strcmp(PQgetvalue(scan, row, 0), gid) != 0)
        row--;
    return row >= 0;
}

/*
 * Frees the connections of prepared branches that another process has settled. A branch that was
 * prepared after the scan loses its connection too, and is then settled on recovery's.
 */
static void discard_settled(const PGresult *scan)
{
    for (;;) {
        pthread_mutex_lock(&branches_lock);
        struct branch *it = branches;
        while (it && (it->is_claimed || !it->is_prepared || is_listed(scan, it->gid)))
            it = it->next;
        if (it)
            it->is_claimed = true;
        pthread_mutex_unlock(&branches_lock);
        if (!it)
            return;
        discard(it, XA_OK);
    }
}

static void end_scan(void)
{
    PQclear(thread.scan);
    thread.scan = NULL;
    thread.next_row = 0;
}

static int pg_recover(XID *xids, long room, int rmid, long flags)
{
    (void)rmid;
    if (!thread.is_open)
        return XAER_PROTO;
    if (room < 0 || (room > 0 && !xids) || !(thread.scan || flags & TMSTARTRSCAN))
        return XAER_INVAL;
    if (flags & TMSTARTRSCAN) {
        end_scan();
        if (PQresultStatus(thread.scan = recovering(LIST)) != PGRES_TUPLES_OK) {
            end_scan();
            return XAER_RMFAIL;
        }
        discard_settled(thread.scan);
    }
    int count = 0;
    while (count < room && thread.next_row < PQntuples(thread.scan))
        count += rbpg_xid_from_gid(PQgetvalue(thread.scan, thread.next_row++, 0), &xids[count]);
    if (flags & TMENDRSCAN)
        end_scan();
    return count;
}

/* PostgreSQL settles nothing by itself, so there is no heuristic result to forget. */
static int pg_forget(XID *xid, int rmid, long flags)
{
    (void)xid, (void)rmid, (void)flags;
    return XAER_NOTA;
}

/* No operation is asynchronous, so there is none to wait for. */
static int pg_complete(int *handle, int *result, int rmid, long flags)
{
    (void)handle, (void)result, (void)rmid, (void)flags;
    return XAER_PROTO;
}

struct xa_switch_t ringbus_postgres_switch = {
    .name = "PostgreSQL",
    .flags = TMNOMIGRATE,
    .xa_open_entry = pg_open,
    .xa_close_entry = pg_close,
    .xa_start_entry = pg_start,
    .xa_end_entry = pg_end,
    .xa_rollback_entry = pg_rollback,
    .xa_prepare_entry = pg_prepare,
    .xa_commit_entry = pg_commit,
    .xa_recover_entry = pg_recover,
    .xa_forget_entry = pg_forget,
    .xa_complete_entry = pg_complete,
};
