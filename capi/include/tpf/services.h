/* For service routines from z/TPF. The values, and tpf_srvcAdvertise, are those of ringbus. */
#ifndef RINGBUS_TPF_SERVICES_H
#define RINGBUS_TPF_SERVICES_H

#include <errno.h>
#include <stdlib.h>

#include "../ringbus.h"

#ifdef __cplusplus
extern "C" {
#endif

/* A status is one of HTTP's, from 100 to 599. From 400 up it is a failure. */
#define TPF_SRVC_OK 200
#define TPF_SRVC_ERROR 500

#define TPF_SRVC_SEND_RAW 1

/* For errno. */
#define ETPF_HTTPSENDRSP_CONNECTION_CLOSED 4001
#define ETPF_HTTPSENDRSP_MALLOC_ERR 4002
#define ETPF_HTTPSENDRSP_NOT_STATEFUL_ECB_SEND_ERR 4003
#define ETPF_HTTPSENDRSP_RESPONSE_ERR 4004
#define ETPF_HTTPSENDRSP_SOCKET_ERR 4005
#define ETPF_HTTPSENDRSP_STATUS_ERR 4006
#define ETPF_HTTPSENDRSP_SYNTAX_ERR 4007
#define ETPF_HTTPSENDRSP_TOKEN_ERR 4008

/* A number, in a pointer's clothes so that it can be NULL. */
typedef struct tpf_srvc_connection *tpf_srvc_token;

typedef struct {
    int status;
    const char *status_reason;
    const void *body;
    int bodylen;
} tpf_httpsvr_resp;

typedef struct {
    const void *data;
    int datalen;
    int status;
    const char *status_reason;
    tpf_httpsvr_resp httpsvr;
} tpf_srvc_resp;

int tpf_srvcSendResponse(tpf_srvc_token token, tpf_srvc_resp *response, int options);

typedef void tpf_srvc_routine(void *data, unsigned int length, tpf_srvc_token token);

/* As tpadvertise. The routine's first argument may point to any type. */
int tpf_srvcAdvertise(const char *name, tpf_srvc_routine *routine);
#define tpf_srvcAdvertise(name, routine) \
    tpf_srvcAdvertise(name, (tpf_srvc_routine *)(void (*)(void))(routine))

/* On z/TPF, exit ends the work on one request. In a service routine it does the same here, and
   anywhere else it ends the process. */
void tpf_exit(int status) __attribute__((__noreturn__));
#ifdef __cplusplus
}
#include <cstdlib>
namespace std {
using ::tpf_exit;
}
extern "C" {
#endif
#define exit(status) tpf_exit(status)

#ifdef __cplusplus
}
#endif

#endif
