/* A resource manager that keeps keys in files, and ends the process if XA's rules are broken.

   Its open string is a folder, and whatever follows a space. There, each call is noted in "calls".
   A file "script.ENTRY.N", with N from 0 to 9, holds the result of one later call of that entry. */
#include <glob.h>
#include <limits.h>

#include <xa.h>

#include "check.h"
#include "store.h"

#ifndef MOCK_FLAGS
#define MOCK_FLAGS TMNOFLAGS
#endif

static _Thread_local char folder[256], branch[XIDDATASIZE];
static _Thread_local size_t scanned;

/* The result lasts until the second call after this one. */
static const char *path(const char *name, const char *suffix)
{
    static _Thread_local char paths[2][PATH_MAX];
    static _Thread_local int last;

    CHECK(*folder);
    snprintf(paths[last ^= 1], PATH_MAX, "%s/%s%s", folder, name, suffix);
    return paths[last];
}

static int exists(const char *name, const char *suffix)
{
    return access(path(name, suffix), F_OK) == 0;
}

static void append(const char *name, const char *suffix, const char *line)
{
    FILE *file = fopen(path(name, suffix), "a");

    CHECK(file && fprintf(file, "%s\n", line) > 0 && fclose(file) == 0);
}

/* Notes the call, and gives what the script has for it, or XA_OK. */
static int scripted(const char *entry, long flags)
{
    char line[64];
    int result = XA_OK;

    snprintf(line, sizeof line, "%s%s", entry,
             flags == TMJOIN ? "/join" : flags == TMONEPHASE ? "/one" : "");
    append("calls", "", line);
    for (int step = 0; step < 10; step++) {
        FILE *file;

        snprintf(line, sizeof line, "%s.%d", entry, step);
        if ((file = fopen(path("script.", line), "r"))) {
            CHECK(fscanf(file, "%d", &result) == 1 && fclose(file) == 0);
            unlink(path("script.", line));
            break;
        }
    }
    return result;
}

static int is_heuristic(int result)
{
    return result >= XA_HEURMIX && result <= XA_HEURHAZ;
}

static int mock_open(char *info, int rmid, long flags)
{
    int result;

    CHECK(!*folder && rmid == 0 && sscanf(info, "%255s", folder) == 1);
    mkdir(folder, 0700);
    if ((result = scripted("open", flags)) != XA_OK)
        *folder = '\0';
    return result;
}

static int mock_close(char *info, int rmid, long flags)
{
    int result = scripted("close", flags);

    CHECK(rmid == 0 && !*branch);
    if (*info)
        append("close-strings", "", info);
    *folder = '\0';
    return result;
}

static void associate(XID *xid, int joins)
{
    CHECK(!*branch && xid->gtrid_length + xid->bqual_length == (long)strlen(xid->data));
    CHECK(xid->gtrid_length <= MAXGTRIDSIZE && xid->bqual_length > 0);
    CHECK(exists("open.", xid->data) == joins);
    append("open.", xid->data, "");
    append("busy.", xid->data, "");
    strcpy(branch, xid->data);
}

static int mock_start(XID *xid, int rmid, long flags)
{
    int result = scripted("start", flags);

    CHECK(rmid == 0 && MOCK_FLAGS != TMREGISTER);
    if (result == XA_OK)
        associate(xid, flags == TMJOIN);
    return result;
}

static int mock_end(XID *xid, int rmid, long flags)
{
    CHECK(rmid == 0 && strcmp(branch, xid->data) == 0 && unlink(path("busy.", branch)) == 0);
    *branch = '\0';
    return scripted("end", flags);
}

static int mock_prepare(XID *xid, int rmid, long flags)
{
    int result = scripted("prepare", flags);
    const char *open;

    CHECK(rmid == 0 && !exists("busy.", xid->data) && exists("open.", xid->data));
    open = path("open.", xid->data);
    CHECK((result == XA_OK ? rename(open, path("prepared.", xid->data)) : unlink(open)) == 0);
    return result;
}

/* Acts on the branch as the result says, and gives that. */
static int complete(const char *state, XID *xid, int result, int commits)
{
    char line[256];
    FILE *file = fopen(path(state, xid->data), "r");

    CHECK(!exists("busy.", xid->data));
    if (!file)
        return XAER_NOTA;
    while (((commits && result == XA_OK) || result == XA_HEURCOM) && fscanf(file, "%255s", line) == 1)
        append("committed", "", line);
    fclose(file);
    if (is_heuristic(result)) {
        snprintf(line, sizeof line, "%d", result);
        append("heuristic.", xid->data, line);
        append("prepared.", xid->data, "");
        unlink(path("open.", xid->data));
    } else if (result == XA_OK || result >= XA_RBBASE || *state == 'o') {
        unlink(path(state, xid->data));
    }
    return result;
}

/* Recovery can come to a branch that has been settled already, which uses up none of the script. */
static int settle(const char *entry, const char *state, XID *xid, long flags)
{
    FILE *file = fopen(path("heuristic.", xid->data), "r");
    int result = XA_RETRY;

    if (file) {
        CHECK(fscanf(file, "%d", &result) != 0 && fclose(file) == 0);
        return result;
    }
    if (!exists(state, xid->data))
        return XAER_NOTA;
    return complete(state, xid, scripted(entry, flags), *entry == 'c');
}

static int mock_commit(XID *xid, int rmid, long flags)
{
    CHECK(rmid == 0);
    return settle("commit", flags == TMONEPHASE ? "open." : "prepared.", xid, flags);
}

static int mock_rollback(XID *xid, int rmid, long flags)
{
    CHECK(rmid == 0);
    return settle("rollback", exists("open.", xid->data) ? "open." : "prepared.", xid, flags);
}

static int mock_recover(XID *xids, long count, int rmid, long flags)
{
    glob_t found = {0};
    int listed = 0;

    CHECK(rmid == 0);
    glob(path("prepared.", "*"), 0, NULL, &found);
    for (scanned = flags & TMSTARTRSCAN ? 0 : scanned; scanned < found.gl_pathc && listed < count;) {
        const char *name = strrchr(found.gl_pathv[scanned++], '.') + 1;
        XID xid = {0x52425553, (long)strlen(name) - 1, 1, ""};

        strcpy(xid.data, name);
        xids[listed++] = xid;
    }
    globfree(&found);
    return listed;
}

static int mock_forget(XID *xid, int rmid, long flags)
{
    CHECK(rmid == 0);
    if (!exists("heuristic.", xid->data))
        return XAER_NOTA;
    unlink(path("prepared.", xid->data));
    unlink(path("heuristic.", xid->data));
    return scripted("forget", flags);
}

struct xa_switch_t mock_switch = {
    "mock",        MOCK_FLAGS,   0,           mock_open,    mock_close,  mock_start, mock_end,
    mock_rollback, mock_prepare, mock_commit, mock_recover, mock_forget, NULL,
};

/* With TMREGISTER, asks whose work this is. Gives 0 if its transaction has ended already. */
static int enlist(void)
{
    XID xid;
    int answer;

    if (MOCK_FLAGS != TMREGISTER || *branch)
        return 1;
    if ((answer = ax_reg(0, &xid, TMNOFLAGS)) == TMER_TMERR)
        return 0;
    CHECK(answer == TM_OK || answer == TM_JOIN);
    CHECK(ax_reg(0, &(XID){0}, TMNOFLAGS) == TMER_PROTO);
    if (xid.formatID == -1) {
        CHECK(tx_begin() == TX_OUTSIDE && ax_unreg(0, TMNOFLAGS) == TM_OK);
    } else {
        scripted("register", answer == TM_JOIN ? TMJOIN : 0);
        associate(&xid, answer == TM_JOIN);
    }
    CHECK(ax_unreg(0, TMNOFLAGS) == TMER_PROTO && ax_reg(1, &xid, TMNOFLAGS) == TMER_INVAL);
    return 1;
}

void store_put(const char *key)
{
    if (enlist())
        append(*branch ? "open." : "committed", branch, key);
}

static int is_in(const char *name, const char *suffix, const char *key)
{
    char line[256];
    FILE *file = fopen(path(name, suffix), "r");
    int found = 0;

    while (file && !found && fscanf(file, "%255s", line) == 1)
        found = strcmp(line, key) == 0;
    CHECK(!file || fclose(file) == 0);
    return found;
}

int store_has(const char *key)
{
    CHECK(enlist());
    return is_in("committed", "", key) || (*branch && is_in("open.", branch, key));
}
