/* XATMI with the client calls of Tuxedo and Tmax. */
#ifndef RINGBUS_ATMI_H
#define RINGBUS_ATMI_H

#include <stdio.h>
#include <stdlib.h>

#include "ringbus/tpqueue.h"
#include "xatmi.h"

#ifdef __cplusplus
extern "C" {
#endif

#define MAXTIDENT 30

#define TPEABORT 1
#define TPERMERR 16
#define TPEHAZARD 20
#define TPEHEURISTIC 21

/* Programs test for these errors, which no call gives. */
#define TPERELEASE 19
#define TPEMIB 25

/* For TPINIT. */
#define TPU_SIG 1
#define TPU_DIP 2
#define TPU_IGN 4

/* From tpalloc("TPINIT", NULL, TPINITNEED(0)). */
typedef struct tpinfo_t {
    char usrname[MAXTIDENT + 2];
    char cltname[MAXTIDENT + 2];
    char passwd[MAXTIDENT + 2];
    char grpname[MAXTIDENT + 2];
    long flags;
    long datalen;
    long data;
} TPINIT;

#define TPINITNEED(n) \
    (sizeof(TPINIT) + ((size_t)(n) > sizeof(long) ? (size_t)(n) - sizeof(long) : 0))

int tpinit(TPINIT *info);
int tpterm(void);
int ringbus_tpterm(void);
#define tpterm ringbus_tpterm

/* For TPSTART_T and tpsetunsol_flag. */
#define TPUNSOL_HND 1
#define TPUNSOL_IGN 2
#define TPUNSOL_POLL 4

/* From tpalloc("TPSTART", NULL, 0). */
typedef struct tpstart_t {
    char usrname[MAXTIDENT + 2];
    char cltname[MAXTIDENT + 2];
    char dompwd[MAXTIDENT + 2];
    char usrpwd[MAXTIDENT + 2];
    int flags;
} TPSTART_T;

int tpstart(TPSTART_T *info);
int tpend(void);
int ringbus_tpend(void);
#define tpend ringbus_tpend

#define TPBLK_NEXT 1
#define TPBLK_ALL 2

int tpsblktime(int seconds, long flags);
int tpgblktime(long flags);

typedef struct tp_tranid_t {
    long info[6];
} TPTRANID;

/* For tpscmt. */
#define TP_CMT_LOGGED 1
#define TP_CMT_COMPLETE 2

int tpopen(void);
int tpclose(void);
int tpbegin(unsigned long seconds, long flags);
int tpcommit(long flags);
int tpabort(long flags);
int tpgetlev(void);
int tpsuspend(TPTRANID *id, long flags);
int tpresume(TPTRANID *id, long flags);
int tpscmt(long flags);

typedef void Unsolfunc(char *data, long len, long flags);
#define TPUNSOLERR ((Unsolfunc *)-1)

Unsolfunc *tpsetunsol(Unsolfunc *handler);
int tpsetunsol_flag(int flag);
int tpchkunsol(void);
int tpnotify(CLIENTID *client, char *data, long len, long flags);
int tpbroadcast(const char *node, const char *usrname, const char *cltname, char *data, long len,
                long flags);
int tppost(const char *event, char *data, long len, long flags);

#ifdef __cplusplus
}
#endif

#ifndef RINGBUS_TMAX
#include "ringbus/tuxedo.h"
#endif

#endif
