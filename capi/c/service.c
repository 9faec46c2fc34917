/* The jump out of a service routine. It is made only when Rust has returned and has said that the
   routine is the innermost thing running, so it crosses nothing but the program's own frames. */
#include <setjmp.h>

#include "internal.h"

static _Thread_local jmp_buf *landing;

void rb_run_service(void (*service)(TPSVCINFO *), TPSVCINFO *info)
{
    jmp_buf here;
    jmp_buf *const outer = landing;

    landing = &here;
    /* The form that leaves the signal mask alone, and so makes no system call. */
    if (_setjmp(here) == 0)
        service(info);
    landing = outer;
}

void rb_leave_service(void)
{
    _longjmp(*landing, 1);
}

void tpreturn(int rval, long rcode, char *data, long len, long flags)
{
    if (rb_return(rval, rcode, data, len, flags))
        rb_leave_service();
}

void tpforward(const char *svc, char *data, long len, long flags)
{
    if (rb_forward(svc, data, len, flags))
        rb_leave_service();
}
