/* What ringbus can do and XATMI cannot say. A call that fails gives -1, and sets tperrno. */
#ifndef RINGBUS_RINGBUS_H
#define RINGBUS_RINGBUS_H

#include <sys/uio.h>

#include "xatmi.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Why this thread's last call failed, in words, or "". */
const char *ringbus_error(void);

/* The reason that came with this thread's last reply or failure, or "". */
const char *ringbus_reason(void);

/* In a service: sets the reason that tpreturn will send, of at most 4,096 bytes. */
int ringbus_set_reason(const char *reason);

/* Sets a header of the next message that this thread sends, by any call. A NULL value removes that
   header, and with a NULL name too, all of them. Gives TPEINVAL or TPELIMIT if it breaks a rule. */
int ringbus_set_header(const char *name, const char *value);

/* Whose headers to read. */
#define RINGBUS_REQUEST 1  /* in a service: its request */
#define RINGBUS_RECEIVED 2 /* the last message that a call or a handler was given */

/* A header's value, by its name in any case; and the name of the header at an index, from 0. If there
   is none, each gives NULL and leaves tperrno 0. The text lasts until the routine or the handler
   ends, and for RINGBUS_RECEIVED no longer than until the next message is received. */
const char *ringbus_header(int source, const char *name);
const char *ringbus_header_name(int source, int index);

/* As tpcall, with plain memory. It stores as much of the reply as fits in size bytes, and the
   reply's true length in *reply_len. */
int ringbus_call(const char *svc, const void *request, long len, void *reply, long size,
                 long *reply_len, long flags);

/* The right to answer one call, once, from any thread. */
__extension__ typedef unsigned long long ringbus_token;

/* In place of a token: the call of the service routine that is running. */
#define RINGBUS_CURRENT ((ringbus_token)0)

/* In a service: keeps the call open. The routine may then return, and its tpreturn sends nothing.
   Gives 0 on failure. */
ringbus_token ringbus_defer(void);

/* Answers with TPSUCCESS or TPFAIL and a typed buffer, which stays the program's. The reason and
   the data may be NULL. */
int ringbus_reply(ringbus_token token, int rval, long rcode, const char *reason, char *data,
                  long len);

/* The same, with plain bytes gathered from up to 1,024 parts. */
int ringbus_replyv(ringbus_token token, int rval, long rcode, const char *reason,
                   const struct iovec *parts, int count);

/* Gives the call up. Its caller gets TPESVCERR. */
int ringbus_abort(ringbus_token token);

/* 1, or 0 if the caller has gone, cancelled or timed out. */
int ringbus_wanted(ringbus_token token);

/* A streamed reply. What is written is held until it is flushed, or purged, which gives the number
   of bytes discarded. A success sends the rest and ends the stream; a failure discards the rest. */
int ringbus_write(ringbus_token token, const void *data, long len);
int ringbus_flush(ringbus_token token);
long ringbus_purge(ringbus_token token);

/* As tpacall, for a reply that is to be read as it comes. tpcancel gives it up. */
int ringbus_open(const char *svc, char *data, long len, long flags);

/* Gives the number of bytes read, or 0 at a clean end. Any end closes the descriptor. */
long ringbus_read(int cd, void *buffer, long size, long flags);

/* In a client: as tpsubscribe, for an event's name or a pattern of the bus. The last values that
   the bus has kept come first. Gives TPENOENT if it has no [retain] table.
   tpunsubscribe takes the number. */
long ringbus_subscribe_retained(const char *pattern, long flags);

/* 1 if the last message that the handler or tpgetunsol was given is a kept value, and otherwise 0. */
int ringbus_is_retained(void);

/* This thread's descriptor for poll or epoll. When it is readable, call ringbus_dispatch, which
   runs the handlers and services that are due, and then collect what has come with TPNOBLOCK. */
int ringbus_descriptor(void);
int ringbus_dispatch(void);

/* Sets whether the text given to the porting headers is translated from IBM-1047, in the whole
   process. Gives the earlier setting. */
int ringbus_translate_ibm1047(int on);

/* What -r generates, for a build that does without it: gives the process its resource manager. */
struct xa_switch_t;
int ringbus_set_resource_manager(const char *name, const struct xa_switch_t *entries);

/* For a switch to call during xa_open: names the store that it has opened, with no secret. */
int ringbus_name_store(const char *name);

/* What buildserver generates, for a build that does without it. A function with a null name is
   offered only if the server is started with -s, and a null function ends the list. */
struct ringbus_service {
    const char *name;
    const char *function_name;
    void (*function)(TPSVCINFO *);
};

struct ringbus_server {
    const struct ringbus_service *services;
    int (*init)(int, char **);     /* tpsvrinit */
    int (*loop)(int, char **);     /* usermain */
    void (*timeout)(TPSVCINFO *);  /* tpsvctimeout */
    void (*done)(void);            /* tpsvrdone */
};

int ringbus_main(int argc, char **argv, const struct ringbus_server *server);

/* The same for buildserver -t: tpsvrthrinit runs after init, and tpsvrthrdone before done. */
int ringbus_main_threaded(int argc, char **argv, const struct ringbus_server *server);

#ifdef __cplusplus
}
#endif

#endif
