/* Berkeley DB's switch, with one repair. "-r BERKELEY-DB" compiles this file into the program.

   After a crash, version 5.3 restores each prepared branch from its log, and xa_recover lists it.
   But xa_commit and xa_rollback then give XAER_PROTO, so the branch would keep its locks for ever.
   Berkeley DB's native calls can complete it. */
#include <string.h>

#include <db.h>
#include <xa.h>

#ifdef __cplusplus
extern "C" {
#endif

extern const struct xa_switch_t db_xa_switch;
extern struct xa_switch_t ringbus_berkeley_db_switch;

/* Gives XA_RETRY if it has not found the branch, as when another process is scanning too. */
static int complete_restored(XID *xid, int commits)
{
    int result = XA_RETRY;
    u_int32_t step = DB_FIRST;
    DB_PREPLIST found;
    DB_ENV *environment;
    DB *handle;
    long count;

    /* Only a database handle leads to the environment that the switch has opened. */
    if (db_create(&handle, NULL, DB_XA_CREATE) != 0)
        return XA_RETRY;
    environment = handle->get_env(handle);
    while (environment->txn_recover(environment, &found, 1, &count, step) == 0 && count == 1) {
        if (memcmp(found.gid, xid->data, XIDDATASIZE) == 0) {
            int error = commits ? found.txn->commit(found.txn, 0) : found.txn->abort(found.txn);

            result = error ? XAER_RMERR : XA_OK;
            break;
        }
        found.txn->discard(found.txn, 0);
        step = DB_NEXT;
    }
    handle->close(handle, 0);
    return result;
}

static int on_commit(XID *xid, int rmid, long flags)
{
    int result = db_xa_switch.xa_commit_entry(xid, rmid, flags);

    return result == XAER_PROTO && !(flags & TMONEPHASE) ? complete_restored(xid, 1) : result;
}

static int on_rollback(XID *xid, int rmid, long flags)
{
    int result = db_xa_switch.xa_rollback_entry(xid, rmid, flags);

    return result == XAER_PROTO ? complete_restored(xid, 0) : result;
}

struct xa_switch_t ringbus_berkeley_db_switch;

/* Before the constructor that hands the switch to the library. */
__attribute__((constructor(101))) static void wrap(void)
{
    ringbus_berkeley_db_switch = db_xa_switch;
    ringbus_berkeley_db_switch.xa_commit_entry = on_commit;
    ringbus_berkeley_db_switch.xa_rollback_entry = on_rollback;
}

#ifdef __cplusplus
}
#endif
