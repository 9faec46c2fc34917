/* XATMI with the additions of Tmax. */
#ifndef RINGBUS_TMAXAPI_H
#define RINGBUS_TMAXAPI_H

#ifdef RINGBUS_XATMI_H
/* tpsvrdone has been declared void. Under another name, a C program can give it either type. */
#define tpsvrdone ringbus_tpsvrdone
#else
#define RINGBUS_TMAX
#endif

#include <sys/time.h>

#include "atmi.h"
#include "tx.h"
#include "userlog.h"

/* In case <atmi.h> came first, and has given them Tuxedo's meanings. */
#undef TPEVCTL
#undef tpsubscribe
#undef tpunsubscribe
#undef tppost

#ifdef __cplusplus
extern "C" {
#endif

#define TPNOFLAG 0x0
#define TPBLOCK 0x200
#define TPFLOWCONTROL 0x400
#define TPUDP 0x2000

#define UNSOL_TPPOST 1
#define UNSOL_TPBROADCAST 2
#define UNSOL_TPNOTIFY 3
#define UNSOL_TPSENDTOCLI 4
#define UNSOL_ANY 5

/* With the NUL. */
#define RQ_NAME_LENGTH 16

struct tpevctl {
    long ctl_flags;
    long post_flags;
    char svc[XATMI_SERVICE_NAME_LENGTH];
    char qname[RQ_NAME_LENGTH];
};
typedef struct tpevctl TPEVCTL;

long tpsubscribe(const char *event, const char *filter, TPEVCTL *ctl, long flags);
int tpunsubscribe(long sd, long flags);
int tpgetunsol(int type, char **data, long *len, long flags);

/* With a service, the queue calls it with the message, and keeps its reply for tpdeq. */
int tpenq(const char *qname, const char *svc, char *data, long len, long flags);
int tpdeq(const char *qname, const char *svc, char **data, long *len, long flags);

int gettperrno(void);
long gettpurcode(void);

int tpgetclid(void);
int tpchkclid(int clid);
int tpsendtocli(int clid, char *data, long len, long flags);

int tp_sleep(int seconds);
int tp_usleep(int microseconds);
int tpsleep(struct timeval *timeout);
int tpset_timeout(int seconds);
int tmaxreadenv(const char *file, const char *label);

/* A server may define these. */
void tpsvctimeout(TPSVCINFO *msg);
#if defined(RINGBUS_TMAX) || defined(__cplusplus)
int tpsvrdone(void);
#endif

#ifdef __cplusplus
}
#endif

#endif
