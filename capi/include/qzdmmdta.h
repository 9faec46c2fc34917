/* For programs that answer over OptiConnect. The type names and ringbus_ calls are our own. */
#ifndef RINGBUS_QZDMMDTA_H
#define RINGBUS_QZDMMDTA_H

#include "ringbus.h"

#ifdef __cplusplus
extern "C" {
#endif

#define QZDM_MAX_DATA 32768
#define QZDM_MAX_DESCRIPTORS 3

/* The fixed part of the format SRSP0100. */
typedef struct {
    char stream_id[16];
    char transaction_id[8];
    int actual_length;
    char ack_data[4];
    int descriptor_offset;
    int descriptor_count;
    char reserved[8];
} Qzdm_SRSP0100_t;

/* One input descriptor. A space pointer takes 16 bytes. */
typedef struct {
    const void *buffer;
    char pointer_padding[16 - sizeof(void *)];
    int length;
    char reserved[12];
} Qzdm_Descriptor_t;

/* The error code parameter. bytes_available is 0 after a success. */
typedef struct {
    int bytes_provided;
    int bytes_available;
    char exception_id[7];
    char reserved;
} Qzdm_Error_t;

/* Also gives 0 or -1. */
int QzdmSendResponse(const void *request, const int *length, const char *format, void *error_code);

/* In a service: keeps the call open, as ringbus_defer does, and gives its two identifiers. */
int ringbus_qzdm_accept(char stream_id[16], char transaction_id[8]);

/* Calls a service, and stores as much of its response as fits, its true length and its
   acknowledgement data. Errors are those of tpcall. */
int ringbus_qzdm_call(const char *svc, const void *request, int length, void *response, int size,
                      int *actual_length, char ack_data[4]);

#ifdef __cplusplus
}
#endif

#endif
