/*
 * The connections to the process's one database, and their pool. In a program that is linked with
 * ECPG they are opened through it, since it cannot adopt a connection of libpq's.
 */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <userlog.h>

#include "internal.h"

/* Weak, so that a program with no embedded SQL needs neither ECPG nor its headers. */
__attribute__((weak)) bool ECPGconnect(int line, int compatibility, const char *target,
                                       const char *user, const char *password, const char *name,
                                       int autocommit);
__attribute__((weak)) bool ECPGdisconnect(int line, const char *name);
__attribute__((weak)) bool ECPGsetconn(int line, const char *name);
__attribute__((weak)) PGconn *ECPGget_PGconn(const char *name);

/* How long the pool keeps a connection that is not used. */
enum { IDLE_SECONDS = 60 };

static const char DESCRIBE[] =
    "SELECT current_setting('server_version_num')::int >= 130000,"
    " current_setting('max_prepared_transactions') <> '0', NOT pg_catalog.pg_is_in_recovery(),"
    " system_identifier || '/' || current_database() || '/' || current_user, current_user"
    " FROM pg_catalog.pg_control_system()";
/* What it means if one of those first columns is false. */
static const char *const FAULTS[] = {
    "transactions need version 13 or later",
    "it cannot prepare transactions, because max_prepared_transactions is 0; set that to"
    " max_connections in postgresql.conf, and restart PostgreSQL",
    "this server is a standby; connect to the primary",
};
enum { DATABASE_COLUMN = 3, ROLE_COLUMN = 4 };

/* Without this, a backend that waits for a lock keeps its own locks after its client has died. */
static const char WATCH_CLIENT[] =
    "SELECT set_config('client_connection_check_interval', '1s', false)"
    " WHERE current_setting('client_connection_check_interval', true) = '0'";

/* Set by rbpg_configure, and constant for as long as any thread has the switch open. */
static struct {
    char *info;
    PQconninfoOption *options;
    /* The options as ECPG takes them, but for the user and the password. */
    char *ecpg_target;
    /* What the first connection found. */
    char database[256], role[64];
} settings;

static pthread_mutex_t pool_lock = PTHREAD_MUTEX_INITIALIZER;
/* The most recently used comes first. */
static struct connection *pool;

bool rbpg_has_ecpg(void)
{
    return ECPGconnect != NULL;
}

const char *rbpg_database(void)
{
    return settings.database;
}

const char *rbpg_role(void)
{
    return settings.role;
}

static bool refuse(const char *fault)
{
    userlog("PostgreSQL: %s", fault);
    return false;
}

void rbpg_complain(const char *doing, const struct connection *connection)
{
    /* The later lines can quote rows. */
    const char *message = PQerrorMessage(connection->pg);
    userlog("PostgreSQL: cannot %s: %.*s", doing, (int)strcspn(message, "\n"), message);
}

static const char *option(const char *key)
{
    const PQconninfoOption *it = settings.options;
    while (it->keyword && strcmp(it->keyword, key) != 0)
        it++;
    return it->val;
}

static bool parse_options(void)
{
    settings.options = PQconninfoParse(settings.info, NULL);
    const char *host = settings.options ? option("host") : NULL;
    const char *port = settings.options ? option("port") : NULL;
    /* Part of a URL's password ends up in these if it is not escaped, and libpq would quote it. */
    bool is_misread = (host && *host != '/' && *host && strchr(host + 1, '@')) ||
                      (port && port[strspn(port, "0123456789,")]);
    return (settings.options && !is_misread) ||
           refuse("the open string is not a connection string, such as host=HOST dbname=NAME");
}

static bool make_ecpg_target(void)
{
    size_t size;
    FILE *target = open_memstream(&settings.ecpg_target, &size);
    if (!target)
        return refuse("out of memory");
    bool fits = true;
    fputs("tcp:postgresql://?connect_timeout=10", target);
    for (const PQconninfoOption *it = settings.options; it->keyword; it++) {
        if (it->val && *it->val && strcmp(it->keyword, "user") && strcmp(it->keyword, "password")) {
            fits = fits && !strpbrk(it->val, "&?");
            fprintf(target, "&%s=%s", it->keyword, it->val);
        }
    }
    if (fclose(target) != 0)
        return refuse("out of memory");
    return fits || refuse("ECPG allows & and ? only in the open string's user and password");
}

/* Sets up a new connection. One to another database would report this one's branches as gone. */
static bool admit(struct connection *connection)
{
    /* A server whose system cannot do this refuses the setting. */
    PQclear(PQexec(connection->pg, WATCH_CLIENT));
    PGresult *result = PQexec(connection->pg, DESCRIBE);
    bool is_fit = PQntuples(result) == 1;
    if (!is_fit)
        rbpg_complain("connect", connection);
    for (int column = 0; is_fit && column < DATABASE_COLUMN; column++)
        is_fit = *PQgetvalue(result, 0, column) == 't' || refuse(FAULTS[column]);
    if (is_fit) {
        const char *database = PQgetvalue(result, 0, DATABASE_COLUMN);
        if (!*settings.database) {
            snprintf(settings.database, sizeof settings.database, "%s", database);
            snprintf(settings.role, sizeof settings.role, "%s", PQgetvalue(result, 0, ROLE_COLUMN));
        }
        is_fit = strcmp(database, settings.database) == 0 ||
                 refuse("the open string now leads to another cluster or database than at the start");
    }
    PQclear(result);
    return is_fit;
}

static void connect_through_ecpg(struct connection *connection, bool autocommit)
{
    static atomic_ulong count;
    snprintf(connection->name, sizeof connection->name, "ringbus_%lu", count++);
    if (ECPGconnect(0, 0, settings.ecpg_target, option("user"), option("password"),
                    connection->name, autocommit))
        connection->pg = ECPGget_PGconn(connection->name);
}

struct connection *rbpg_connect(enum purpose purpose)
{
    struct connection *connection = calloc(1, sizeof *connection);
    if (!connection)
        return NULL;
    if (rbpg_has_ecpg() && purpose != FOR_RECOVERY) {
        connect_through_ecpg(connection, purpose == FOR_THREAD);
    } else {
        /* The open string comes last, so its own timeout wins. */
        const char *keys[] = {"connect_timeout", "dbname", NULL};
        connection->pg = PQconnectdbParams(keys, (const char *[]){"10", settings.info, NULL}, true);
    }
    if (!connection->pg)
        refuse("cannot connect");
    else if (PQstatus(connection->pg) != CONNECTION_OK)
        rbpg_complain("connect", connection);
    else if (admit(connection))
        return connection;
    rbpg_disconnect(connection);
    return NULL;
}

void rbpg_disconnect(struct connection *connection)
{
    if (connection && connection->pg && *connection->name)
        ECPGdisconnect(0, connection->name);
    else if (connection)
        PQfinish(connection->pg);
    free(connection);
}

bool rbpg_mend(struct connection *connection)
{
    /* A user's own transaction must be seen to fail, and not go on without its start. */
    PGTransactionStatusType status = PQtransactionStatus(connection->pg);
    if (status != PQTRANS_IDLE && status != PQTRANS_UNKNOWN)
        return true;
    /* The first read may find only the server's last message, and the second the end of the stream. */
    if (PQconsumeInput(connection->pg) && PQconsumeInput(connection->pg))
        return true;
    PQreset(connection->pg);
    if (PQstatus(connection->pg) != CONNECTION_OK) {
        rbpg_complain("connect", connection);
        return false;
    }
    if (admit(connection))
        return true;
    /* ECPG keeps the handle, so break the connection and leave the handle in place. */
    shutdown(PQsocket(connection->pg), SHUT_RDWR);
    return false;
}

void rbpg_make_current(const struct connection *connection)
{
    if (connection && *connection->name)
        ECPGsetconn(0, connection->name);
}

static bool run(struct connection *connection, const char *sql)
{
    PGresult *result = PQexec(connection->pg, sql);
    bool has_succeeded = PQresultStatus(result) == PGRES_COMMAND_OK;
    PQclear(result);
    return has_succeeded;
}

static time_t now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec;
}

static void close_idle_since(time_t limit)
{
    pthread_mutex_lock(&pool_lock);
    struct connection **link = &pool;
    while (*link && (*link)->idle_since > limit)
        link = &(*link)->next;
    struct connection *old = *link;
    *link = NULL;
    pthread_mutex_unlock(&pool_lock);
    for (struct connection *next; old; old = next) {
        next = old->next;
        rbpg_disconnect(old);
    }
}

static struct connection *take_idle(void)
{
    pthread_mutex_lock(&pool_lock);
    struct connection *connection = pool;
    pool = connection ? connection->next : NULL;
    pthread_mutex_unlock(&pool_lock);
    return connection;
}

struct connection *rbpg_take(const char *first)
{
    struct connection *connection;
    /* A restart of the server has broken those that fail. */
    while ((connection = take_idle()) && !run(connection, first))
        rbpg_disconnect(connection);
    if (connection || !(connection = rbpg_connect(FOR_BRANCHES)) || run(connection, first))
        return connection;
    rbpg_complain("begin", connection);
    rbpg_disconnect(connection);
    return NULL;
}

void rbpg_give_back(struct connection *connection)
{
    PGTransactionStatusType status = PQtransactionStatus(connection->pg);
    if (status == PQTRANS_INTRANS || status == PQTRANS_INERROR)
        run(connection, "ROLLBACK");
    if (PQtransactionStatus(connection->pg) != PQTRANS_IDLE) {
        rbpg_disconnect(connection);
        return;
    }
    pthread_mutex_lock(&pool_lock);
    connection->idle_since = now();
    connection->next = pool;
    pool = connection;
    pthread_mutex_unlock(&pool_lock);
    close_idle_since(now() - IDLE_SECONDS);
}

void rbpg_unconfigure(void)
{
    close_idle_since(now());
    free(settings.info);
    PQconninfoFree(settings.options);
    free(settings.ecpg_target);
    memset(&settings, 0, sizeof settings);
}

void rbpg_forget_pool(void)
{
    pool_lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    pool = NULL;
    memset(&settings, 0, sizeof settings);
}

int rbpg_configure(const char *info)
{
    if (settings.info) {
        bool is_same = strcmp(info, settings.info) == 0;
        return is_same || refuse("a process can have only one database open") ? XA_OK : XAER_INVAL;
    }
    if (!(settings.info = strdup(info)))
        return XAER_RMERR;
    bool is_valid = parse_options() && (!rbpg_has_ecpg() || make_ecpg_target());
    struct connection *first = is_valid ? rbpg_connect(FOR_RECOVERY) : NULL;
    int result = first ? XA_OK : is_valid ? XAER_RMERR : XAER_INVAL;
    rbpg_disconnect(first);
    if (result != XA_OK)
        rbpg_unconfigure();
    return result;
}
