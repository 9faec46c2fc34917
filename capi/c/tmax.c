/* The Tmax calls that need nothing of the bus but other calls. */
#include <limits.h>

#include <tmaxapi.h>

#include "internal.h"

int gettperrno(void)
{
    return tperrno;
}

long gettpurcode(void)
{
    return tpurcode;
}

int tpsleep(struct timeval *timeout)
{
    const int million = 1000000;

    if (!timeout || timeout->tv_sec >= INT_MAX)
        return tp_sleep(INT_MAX);
    if (timeout->tv_sec < 0 || timeout->tv_usec < 0 || timeout->tv_usec >= million)
        return rb_fail(TPEINVAL, "the time is not valid");
    if (timeout->tv_sec >= INT_MAX / million)
        return tp_sleep((int)timeout->tv_sec);
    return tp_usleep((int)(timeout->tv_sec * million + timeout->tv_usec));
}
