/* Tmax servers that have a main loop of their own. */
#ifndef RINGBUS_UCS_H
#define RINGBUS_UCS_H

#include "tmaxapi.h"

#ifdef __cplusplus
extern "C" {
#endif

#define UCS_TMAX_MSG 1
#define UCS_USER_MSG 2

/* A saved context. It can be copied. */
typedef struct {
    long opaque[256 / sizeof(long)];
} CTX_T;

typedef struct {
    long urcode;
    int errcode;
    int msgtype;
    int cd;
    int len;
    char *data;
} UCSMSGINFO;

typedef int (*UcsCallback)(UCSMSGINFO *);

/* The program defines this. */
int usermain(int argc, char *argv[]);

int tpschedule(int seconds);
int tpuschedule(int microseconds);
int tpsvrdown(void);

int tpsetfd(int fd);
int tpclrfd(int fd);
int tpissetfd(int fd);

int tpregcb(UcsCallback callback);
int tpunregcb(void);
/* The callback may return void or int. */
#define tpregcb(callback) tpregcb((UcsCallback)(void (*)(void))(callback))

CTX_T *tpsavectx(void);
int tpgetctx(CTX_T *context);
int tpcancelctx(CTX_T *context);
int tprelay(const char *svc, char *data, long len, long flags, CTX_T *context);

#ifdef __cplusplus
}
#endif

#endif
