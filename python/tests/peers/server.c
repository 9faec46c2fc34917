/* A C server for the Python tests. */
#include <ctype.h>
#include <xatmi.h>

void SHOUT(TPSVCINFO *request)
{
    for (char *at = request->data; at && *at; at++)
        *at = (char)toupper((unsigned char)*at);
    tpreturn(request->data && *request->data ? TPSUCCESS : TPFAIL, 7, request->data, 0, 0);
}
