/* PostgreSQL as a resource manager: buildserver -r PostgreSQL. See docs/transactions.md. */
#ifndef RINGBUS_POSTGRES_H
#define RINGBUS_POSTGRES_H

#include <libpq-fe.h>
#include <xa.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Its open string is a libpq connection string. */
extern struct xa_switch_t ringbus_postgres_switch;

/*
 * The connection for this thread's statements: that of its transaction, or outside one the thread's
 * own, on which each statement commits by itself. It is also the current connection of ECPG.
 *
 * Ask again in each service, and after beginning or ending a transaction. Never close it, and in a
 * transaction run no COMMIT or ROLLBACK on it. It is NULL if the resource manager is not open, or if
 * PostgreSQL cannot be reached.
 */
PGconn *ringbus_postgres_connection(void);

#ifdef __cplusplus
}
#endif

#endif
