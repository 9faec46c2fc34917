/* The switch of a program that has no resource manager. */
#include <xa.h>

static int with_info(char *info, int rmid, long flags)
{
    (void)info, (void)rmid, (void)flags;
    return XA_OK;
}

static int with_branch(XID *xid, int rmid, long flags)
{
    (void)xid, (void)rmid, (void)flags;
    return XA_OK;
}

static int recover(XID *xids, long count, int rmid, long flags)
{
    (void)xids, (void)count, (void)rmid, (void)flags;
    return 0;
}

static int complete(int *handle, int *result, int rmid, long flags)
{
    (void)handle, (void)result, (void)rmid, (void)flags;
    return XAER_PROTO;
}

struct xa_switch_t tmnull_switch = {
    "NONE",      TMNOFLAGS,   0,           with_info, with_info,   with_branch, with_branch,
    with_branch, with_branch, with_branch, recover,   with_branch, complete,
};
