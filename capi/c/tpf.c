/* <tpf/services.h> and <tpf/tpfapi.h>. */
#include <stdint.h>
#include <string.h>

#include <tpf/services.h>
#include <tpf/tpfapi.h>

#include "internal.h"

enum { MAX_REASON = 4096 };

/* Only a server's main thread advertises and serves, so the list needs no lock. */
static struct offer {
    struct offer *next;
    tpf_srvc_routine *routine;
    char name[XATMI_SERVICE_NAME_LENGTH];
} *offers;

static struct offer *find(const char *name)
{
    struct offer *offer = offers;

    while (offer && strcmp(offer->name, name) != 0)
        offer = offer->next;
    return offer;
}

static void serve(TPSVCINFO *request)
{
    struct offer *offer = find(request->name);
    ringbus_token token = ringbus_defer();

    if (offer && token)
        offer->routine(request->data, (unsigned int)request->len, (tpf_srvc_token)(uintptr_t)token);
}

int (tpf_srvcAdvertise)(const char *name, tpf_srvc_routine *routine)
{
    struct offer *offer = rb_server_offers(name) ? find(name) : NULL;

    if (offer && routine && offer->routine != routine)
        return rb_fail(TPEMATCH, "the service is advertised with another routine");
    if (tpadvertise(name, routine ? serve : NULL) < 0)
        return -1;
    if (!(offer = find(name))) {
        if (!(offer = calloc(1, sizeof *offer))) {
            tpunadvertise(name);
            return rb_fail(TPEOS, "there is no memory for another service");
        }
        strcpy(offer->name, name);
        offer->next = offers;
        offers = offer;
    }
    offer->routine = routine;
    return 0;
}

void tpf_exit(int status)
{
    rb_leave_service(rb_landing());
    (exit)(status);
}

void wtopc(const char *text, int route, int chain, const void *header)
{
    (void)route;
    (void)chain;
    (void)header;
    userlog("%s", text ? text : "");
}

static int fail(int error)
{
    errno = error;
    return -1;
}

/* The error for what the last call on a token gave. */
static int unsent(void)
{
    switch (tperrno) {
    case TPENOENT:
        return fail(ETPF_HTTPSENDRSP_CONNECTION_CLOSED);
    case TPEBADDESC:
    case TPETIME:
    case TPEPROTO:
        return fail(ETPF_HTTPSENDRSP_TOKEN_ERR);
    case TPEOS:
        return fail(ETPF_HTTPSENDRSP_MALLOC_ERR);
    default:
        return fail(ETPF_HTTPSENDRSP_SOCKET_ERR);
    }
}

/* The response is at fault, and the caller gets status 500 in its place. */
static int refuse(ringbus_token token, int error, const char *reason)
{
    if (ringbus_reply(token, TPFAIL, TPF_SRVC_ERROR, reason, NULL, 0) < 0)
        return unsent();
    return fail(error);
}

int tpf_srvcSendResponse(tpf_srvc_token connection, tpf_srvc_resp *response, int options)
{
    ringbus_token token = (uintptr_t)connection;
    char reason[MAX_REASON + 1] = "";
    tpf_httpsvr_resp answer;
    tpf_srvc_resp given;
    struct iovec body;

    if (!token)
        return fail(ETPF_HTTPSENDRSP_TOKEN_ERR);
    if (rb_copy_readable(&given, response, sizeof given) < sizeof given)
        return refuse(token, ETPF_HTTPSENDRSP_RESPONSE_ERR, "the service gave no response");
    answer = options == TPF_SRVC_SEND_RAW
                 ? given.httpsvr
                 : (tpf_httpsvr_resp){given.status, given.status_reason, given.data, given.datalen};
    if (answer.status < 100 || answer.status > 599)
        return refuse(token, ETPF_HTTPSENDRSP_STATUS_ERR, "the service's status is not valid");
    if ((options & ~TPF_SRVC_SEND_RAW) || answer.bodylen < 0 ||
        !rb_is_readable(answer.body, (size_t)answer.bodylen))
        return refuse(token, ETPF_HTTPSENDRSP_SYNTAX_ERR, "the service's response is not valid");

    /* Programs leave this field unset, so one that leads nowhere counts as NULL. */
    rb_copy_readable(reason, answer.status_reason, MAX_REASON);
    rb_translate(reason, strlen(reason));
    body = (struct iovec){(void *)answer.body, (size_t)answer.bodylen};
    if (ringbus_replyv(token, answer.status < 400 ? TPSUCCESS : TPFAIL, answer.status, reason,
                       &body, 1) < 0)
        return unsent();
    return 0;
}
