/* The one z/TPF call with which a service routine reports trouble. */
#ifndef RINGBUS_TPF_TPFAPI_H
#define RINGBUS_TPF_TPFAPI_H

#include <stdio.h>

#ifdef __cplusplus
extern "C" {
#endif

#define WTOPC_PRC 0
#define WTOPC_NO_CHAIN 0

/* Writes the text with userlog. The other arguments have no effect. */
void wtopc(const char *text, int route, int chain, const void *header);

#ifdef __cplusplus
}
#endif

#endif
