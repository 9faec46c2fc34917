/* The jump out of a service routine. It is made only when Rust has returned and has said that the
   routine is the innermost thing running, so it crosses nothing but the program's own frames. */
#include "internal.h"

void rb_run_service(void (*service)(TPSVCINFO *), TPSVCINFO *info, jmp_buf **landing)
{
    jmp_buf here;

    *landing = &here;
    /* The form that leaves the signal mask alone, and so makes no system call. */
    if (_setjmp(here) == 0)
        service(info);
}

void rb_leave_service(jmp_buf *landing)
{
    if (landing)
        _longjmp(*landing, 1);
}

void tpreturn(int rval, long rcode, char *data, long len, long flags)
{
    rb_leave_service(rb_return(rval, rcode, data, len, flags));
}

void tpforward(const char *svc, char *data, long len, long flags)
{
    rb_leave_service(rb_forward(svc, data, len, flags));
}
