/* The main of a server that is linked in Tmax's way: with -lsvr, and the table that gst has made. */
#include <stdlib.h>

#include <ringbus.h>
#include <usrinc/svct.h>

int usermain(int, char **);
void tpsvctimeout(TPSVCINFO *);

/* A UCS server need have no table. */
extern _svc_t _svc_tab[] __attribute__((weak));
extern int _svc_tab_size __attribute__((weak));

/* A newer gst puts a main in the table's file, which calls this. */
int _tmax_main(int argc, char **argv)
{
    static struct ringbus_server server = {NULL, tpsvrinit, usermain, tpsvctimeout, tpsvrdone};
    int count = &_svc_tab_size ? _svc_tab_size : 0;
    struct ringbus_service *services = calloc((size_t)count + 1, sizeof *services);

    if (!services)
        return EXIT_FAILURE;
    for (int at = 0; at < count; at++) {
        services[at].name = services[at].function_name = _svc_tab[at].name;
        services[at].function = _svc_tab[at].func;
    }
    server.services = services;
    return ringbus_main(argc, argv, &server);
}

__attribute__((weak)) int main(int argc, char **argv)
{
    return _tmax_main(argc, argv);
}
