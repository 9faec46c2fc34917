/* Tuxedo's name for the system call behind TPEOS. */
#ifndef RINGBUS_UUNIX_H
#define RINGBUS_UUNIX_H

#ifdef __cplusplus
extern "C" {
#endif

/* It stays 0. ringbus_error() names the call and its error. */
int *ringbus_uunixerr_location(void);
#define Uunixerr (*ringbus_uunixerr_location())

/* Describes Uunixerr. */
extern const char *const Uunixmsg[];

/* As perror. */
void Uunix_err(const char *prefix);

#ifdef __cplusplus
}
#endif

#endif
