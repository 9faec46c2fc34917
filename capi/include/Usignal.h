/* Tuxedo's names for catching a signal. Its handler runs at once, even during a call. */
#ifndef RINGBUS_USIGNAL_H
#define RINGBUS_USIGNAL_H

#include <signal.h>

#define USIGTYP void
#define Usignal signal

#endif
