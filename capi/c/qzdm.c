/* <qzdmmdta.h>. A transaction's identifier is a token, and its acknowledgement data a code. */
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include <qzdmmdta.h>

#include "internal.h"

enum { MAX_REQUEST = 4096, STREAM_ID = 16, LEAST_ERROR_CODE = 8 };

_Static_assert(sizeof(Qzdm_SRSP0100_t) == 48 && sizeof(Qzdm_Descriptor_t) == 32, "SRSP0100");

/* A process has one stream. */
static void name_stream(char id[STREAM_ID])
{
    char text[STREAM_ID + 1];

    snprintf(text, sizeof text, "RINGBUS %08x", (unsigned)getpid());
    memcpy(id, text, STREAM_ID);
}

int ringbus_qzdm_accept(char stream_id[16], char transaction_id[8])
{
    ringbus_token token;

    if (!stream_id || !transaction_id)
        return rb_fail(TPEINVAL, "a pointer for a result is NULL");
    if (!(token = ringbus_defer()))
        return -1;
    name_stream(stream_id);
    memcpy(transaction_id, &token, sizeof token);
    return 0;
}

int ringbus_qzdm_call(const char *svc, const void *request, int length, void *response, int size,
                      int *actual_length, char ack_data[4])
{
    long actual;
    uint32_t ack;

    if (!actual_length || !ack_data)
        return rb_fail(TPEINVAL, "a pointer for a result is NULL");
    if (ringbus_call(svc, request, length, response, size, &actual, TPSIGRSTRT) < 0)
        return -1;
    *actual_length = (int)actual;
    ack = (uint32_t)tpurcode;
    for (int at = 0; at < 4; at++)
        ack_data[at] = (char)(ack >> (24 - 8 * at));
    return 0;
}

static bool is_zero(const char *bytes, size_t len)
{
    while (len > 0 && bytes[len - 1] == 0)
        len--;
    return len == 0;
}

/* Finds the bytes to send, and says whether the descriptors are valid and hold that many. */
static bool gather(const Qzdm_SRSP0100_t *head, const char *request, int length,
                   struct iovec *parts)
{
    int count = head->descriptor_count, offset = head->descriptor_offset;
    int left = head->actual_length;
    Qzdm_Descriptor_t descriptor;

    if (count < 0 || count > QZDM_MAX_DESCRIPTORS || left < 0 || left > QZDM_MAX_DATA)
        return false;
    if (count > 0 &&
        (offset < (int)sizeof *head || offset > length - count * (int)sizeof descriptor))
        return false;
    for (int at = 0; at < count; at++) {
        int used;

        memcpy(&descriptor, request + offset + at * sizeof descriptor, sizeof descriptor);
        used = descriptor.length < left ? descriptor.length : left;
        if (used < 0 || descriptor.length > QZDM_MAX_DATA ||
            !is_zero(descriptor.reserved, sizeof descriptor.reserved) ||
            !rb_is_readable(descriptor.buffer, (size_t)used))
            return false;
        parts[at] = (struct iovec){(void *)descriptor.buffer, (size_t)used};
        left -= used;
    }
    return left == 0;
}

/* Gives the identifier of an error message, or NULL. */
static const char *respond(const char *request, const int *length, const char *format)
{
    struct iovec parts[QZDM_MAX_DESCRIPTORS];
    char stream_id[STREAM_ID];
    Qzdm_SRSP0100_t head;
    ringbus_token token;
    uint32_t ack = 0;

    if (!request || !rb_is_readable(length, sizeof *length) || !format)
        return "CPF24B4";
    if (*length < (int)sizeof head || *length > MAX_REQUEST)
        return "CPF3C1D";
    if (strncmp(format, "SRSP0100", 8) != 0)
        return "CPF3C21";
    if (!rb_is_readable(request, (size_t)*length))
        return "CPF24B4";
    memcpy(&head, request, sizeof head);
    if (!is_zero(head.reserved, sizeof head.reserved) || !gather(&head, request, *length, parts))
        return "CPFADF6";
    name_stream(stream_id);
    if (memcmp(head.stream_id, stream_id, STREAM_ID) != 0)
        return "CPFADF3";
    memcpy(&token, head.transaction_id, sizeof token);
    if (token == RINGBUS_CURRENT)
        return "CPFADF4";
    for (int at = 0; at < 4; at++)
        ack = ack << 8 | (unsigned char)head.ack_data[at];
    if (ringbus_replyv(token, TPSUCCESS, (long)ack, NULL, parts, head.descriptor_count) == 0)
        return NULL;
    if (tperrno == TPEBADDESC)
        return "CPFADF4";
    return tperrno == TPENOENT || tperrno == TPETIME ? "CPFADFF" : "CPFADF1";
}

int QzdmSendResponse(const void *request, const int *length, const char *format, void *error_code)
{
    Qzdm_Error_t report = {0};
    const char *error = "CPF3CF1";

    if (error_code)
        memcpy(&report.bytes_provided, error_code, sizeof report.bytes_provided);
    if (report.bytes_provided == 0 || report.bytes_provided >= LEAST_ERROR_CODE)
        error = respond(request, length, format);
    if (report.bytes_provided >= LEAST_ERROR_CODE) {
        size_t size = error ? sizeof report : LEAST_ERROR_CODE;

        if (error) {
            report.bytes_available = sizeof report;
            memcpy(report.exception_id, error, sizeof report.exception_id);
        }
        memcpy(error_code, &report,
               (size_t)report.bytes_provided < size ? (size_t)report.bytes_provided : size);
    } else if (error) {
        /* IBM i would signal an exception. */
        userlog("QzdmSendResponse: %s", error);
    }
    return error ? -1 : 0;
}
