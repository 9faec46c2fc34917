/* What <atmi.h> has for Tuxedo's programs, and not for Tmax's. */
#ifndef RINGBUS_RINGBUS_TUXEDO_H
#define RINGBUS_RINGBUS_TUXEDO_H

#include "../fml32.h"
#include "tpqueue.h"

#ifdef __cplusplus
extern "C" {
#endif

/* For prototypes that old compilers could do without. */
#ifndef _
#define _(arguments) arguments
#endif
#define _TMDLLENTRY

/* The name that userlog gives the process. */
extern char *proc_name;

/* For TPINIT. Every thread has a context of its own, with or without it. */
#define TPMULTICONTEXTS 0x20

/* For TPINIT too. They change nothing, since no client can write the bus's tables. */
#define TPSA_FASTPATH 0x8
#define TPSA_PROTECTED 0x10

/* No call gives any other detail than the first. */
#define TPED_SVCTIMEOUT 1
#define TPED_TERM 2
#define TPED_NOUNSOLHANDLER 3
#define TPED_NOCLIENT 4
#define TPED_DOMAINUNREACHABLE 5
#define TPED_CLIENTDISCONNECTED 6
int tperrordetail(long flags);
char *tpstrerrordetail(int detail, long flags);

#define TPNOAUTH 0
#define TPSYSAUTH 1
#define TPAPPAUTH 2
int tpchkauth(void);

char *tuxgetenv(const char *name);
int tuxputenv(const char *assignment);
int tuxreadenv(const char *file, const char *label);

#define TPEVSERVICE 1
#define TPEVQUEUE 2
/* This one is refused. */
#define TPEVTRAN 4
#define TPEVPERSIST 8

struct tpevctl_t {
    long flags;
    char name1[XATMI_SERVICE_NAME_LENGTH];
    char name2[XATMI_SERVICE_NAME_LENGTH];
    TPQCTL qctl;
};
typedef struct tpevctl_t RINGBUS_TUXEDO_TPEVCTL;

long ringbus_tuxedo_tpsubscribe(const char *expression, const char *filter, struct tpevctl_t *ctl,
                                long flags);
int ringbus_tuxedo_tpunsubscribe(long subscription, long flags);
int ringbus_tuxedo_tppost(const char *event, char *data, long len, long flags);

/* Tmax has these names with other meanings, so <tmaxapi.h> undefines them. */
#define TPEVCTL RINGBUS_TUXEDO_TPEVCTL
#define tpsubscribe ringbus_tuxedo_tpsubscribe
#define tpunsubscribe ringbus_tuxedo_tpunsubscribe
#define tppost ringbus_tuxedo_tppost

#ifdef __cplusplus
}
#endif

#endif
