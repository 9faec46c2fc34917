/* What the files of the PostgreSQL switch share. */
#ifndef RINGBUS_POSTGRES_INTERNAL_H
#define RINGBUS_POSTGRES_INTERNAL_H

#include <stdbool.h>
#include <time.h>

#include "postgres.h"

/* gid.c */

/* The longest name of a prepared transaction, with its NUL. */
enum { GID_SIZE = 200 };

/* False if the XID is null or has a length out of range. */
bool rbpg_gid_from_xid(const XID *xid, char gid[GID_SIZE]);
/* False if no XID gives this name. */
bool rbpg_xid_from_gid(const char *gid, XID *xid);

/* connection.c */

enum purpose { FOR_BRANCHES, FOR_THREAD, FOR_RECOVERY };

struct connection {
    PGconn *pg;
    /* Its name in ECPG, or "" if ECPG does not know it. */
    char name[32];
    /* In the pool. */
    struct connection *next;
    time_t idle_since;
};

/* Sets the database, and checks that it can prepare transactions. Gives an XA result. */
int rbpg_configure(const char *info);
/* Closes the pool. Another database can be set afterwards. */
void rbpg_unconfigure(void);
/* In a forked child, forgets the pool without closing it. */
void rbpg_forget_pool(void);
/* Whether the program is linked with ECPG. */
bool rbpg_has_ecpg(void);
/* NULL, with the cause in the log, if it fails. It can change ECPG's current connection. */
struct connection *rbpg_connect(enum purpose purpose);
/* Connects again if the connection has broken. */
bool rbpg_mend(struct connection *connection);
void rbpg_disconnect(struct connection *connection);
/* Makes it this thread's current connection in ECPG. */
void rbpg_make_current(const struct connection *connection);
/* A connection from the pool, or a new one, that has just run `first`. */
struct connection *rbpg_take(const char *first);
/* Rolls back what is open on it, and puts it in the pool if it is sound. */
void rbpg_give_back(struct connection *connection);
/* Names the cluster, the database and the role. A role can settle only what it has prepared. */
const char *rbpg_database(void);
/* The role that the connections have until a service changes it. */
const char *rbpg_role(void);
/* Logs the last error of a connection. */
void rbpg_complain(const char *doing, const struct connection *connection);

#endif
