/* A set of keys, kept by whichever resource manager of stores/ the program is linked with. */
#ifndef STORE_H
#define STORE_H

/* Without one, they are all NULL. */
void store_open(void) __attribute__((weak));
void store_close(void) __attribute__((weak));
void store_put(const char *key) __attribute__((weak));
/* Gives -1 if another transaction has the key locked. */
int store_has(const char *key) __attribute__((weak));

#endif
