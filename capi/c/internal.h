/* What the two parts of the library call in each other. None of it is exported. */
#ifndef RINGBUS_INTERNAL_H
#define RINGBUS_INTERNAL_H

#include <setjmp.h>
#include <stdbool.h>
#include <stddef.h>

#include <ringbus.h>
#include <userlog.h>

#pragma GCC visibility push(hidden)

/* In Rust. The first two end the current routine, and like the third give the place to which
   it must jump, or NULL if there is none. */
jmp_buf *rb_return(int rval, long rcode, char *data, long len, long flags);
jmp_buf *rb_forward(const char *svc, char *data, long len, long flags);
jmp_buf *rb_landing(void);
int rb_may_return(void);
int rb_fail(int error, const char *cause);
int rb_server_open(const char *name, void (*done)(void), void (*timeout)(TPSVCINFO *));
int rb_server_add(const char *name, void (*function)(TPSVCINFO *));
bool rb_server_offers(const char *name);
int rb_server_begin(void);
int rb_server_serve(void);
int rb_server_end(void);
void rb_server_release(void);
void rb_server_stop(void);
const char *rb_log_prefix(void);

/* In C. */
void rb_run_service(void (*service)(TPSVCINFO *), TPSVCINFO *info, jmp_buf **landing);
void rb_leave_service(jmp_buf *landing);

/* The first runs tpsvrthrinit unless that has run, and the second tpsvrthrdone if it has. */
int rb_start_thread(int argc, char **argv);
void rb_end_thread(void);

/* Copies up to len bytes, stopping at memory that cannot be read. Returns how many it copied. */
size_t rb_copy_readable(void *to, const void *from, size_t len);
bool rb_is_readable(const void *start, size_t len);

/* Turns the program's text into ISO 8859-1, if it has said that its text is IBM-1047. */
void rb_translate(char *text, size_t len);

#pragma GCC visibility pop

#endif
