/* Services that use the three porting headers. */
#include "check.h"

#include <qzdmmdta.h>
#include <sws.h>
#include <tpf/services.h>
#include <tpf/tpfapi.h>

#define TPF_FAILS(call, error) CHECK((call) == -1 && errno == ETPF_HTTPSENDRSP_##error)

/* "Hi  " in IBM-1047. */
#define EBCDIC "\xc8\x89\x40\x40"
#define UNMAPPED ((void *)8)

static tpf_srvc_token kept;

struct order {
    char how[16];
};

static void routine(struct order *order, unsigned int length, tpf_srvc_token token)
{
    tpf_srvc_resp response = {"data", 4, TPF_SRVC_OK, NULL, {404, "raw reason", "raw", 3}};
    const char *how = order->how;
    int options = strcmp(how, "raw") == 0 ? TPF_SRVC_SEND_RAW : 0;

    CHECK(length == strlen(how) + 1);
    TPF_FAILS(tpf_srvcSendResponse(NULL, &response, 0), TOKEN_ERR);
    if (strcmp(how, "keep") == 0) {
        kept = token;
        return;
    }
    if (strcmp(how, "null") == 0) {
        TPF_FAILS(tpf_srvcSendResponse(token, NULL, 0), RESPONSE_ERR);
    } else if (strcmp(how, "unmapped") == 0) {
        TPF_FAILS(tpf_srvcSendResponse(token, UNMAPPED, 0), RESPONSE_ERR);
    } else if (strcmp(how, "status") == 0) {
        response.status = 99;
        TPF_FAILS(tpf_srvcSendResponse(token, &response, 0), STATUS_ERR);
    } else if (strcmp(how, "length") == 0) {
        response.datalen = -1;
        TPF_FAILS(tpf_srvcSendResponse(token, &response, 0), SYNTAX_ERR);
    } else if (strcmp(how, "options") == 0) {
        TPF_FAILS(tpf_srvcSendResponse(token, &response, 8), SYNTAX_ERR);
    } else {
        if (strcmp(how, "closed") == 0)
            TPF_FAILS(tpf_srvcSendResponse(kept, &response, 0), CONNECTION_CLOSED);
        if (strcmp(how, "expired") == 0)
            TPF_FAILS(tpf_srvcSendResponse(kept, &response, 0), TOKEN_ERR);
        if (strcmp(how, "later") == 0)
            CHECK(tpf_srvcSendResponse(kept, &response, 0) == 0);
        response.status_reason = strcmp(how, "ebcdic") == 0 ? EBCDIC : "as it is";
        ringbus_translate_ibm1047(strcmp(how, "ebcdic") == 0);
        CHECK(tpf_srvcSendResponse(token, &response, options) == 0);
        ringbus_translate_ibm1047(0);
    }
    TPF_FAILS(tpf_srvcSendResponse(token, &response, 0), TOKEN_ERR);
    exit(0);
}

static void another_routine(void *data, unsigned int length, tpf_srvc_token token)
{
    (void)data, (void)length, (void)token;
}

int tpsvrinit(int argc, char **argv)
{
    (void)argc, (void)argv;
    OK(tpf_srvcAdvertise("TPF", another_routine));
    FAILS(tpf_srvcAdvertise("TPF", routine), TPEMATCH);
    OK(tpunadvertise("TPF"));
    OK(tpf_srvcAdvertise("TPF", routine));
    OK(tpf_srvcAdvertise("TPF", routine));
    FAILS(tpf_srvcAdvertise("NO_ROUTINE", NULL), TPEINVAL);
    CHECK(SWSSEND(NULL, SWS_SEND_TEXT, "early", SWS_NTS) == SWS_ENVIRONMENT_ERROR);
    wtopc("for the operator", WTOPC_PRC, WTOPC_NO_CHAIN, NULL);
    return 0;
}

static struct response {
    Qzdm_SRSP0100_t head;
    Qzdm_Descriptor_t parts[4];
} good;

/* Gives the identifier of the error, or "". */
static const char *respond(const struct response *response, int length, const char *format)
{
    static char id[8];
    Qzdm_Error_t error = {.bytes_provided = sizeof error, .bytes_available = -1};

    CHECK((QzdmSendResponse(response, &length, format, &error) < 0) == (error.bytes_available > 0));
    return memcpy(id, error.exception_id, 7);
}

#define REFUSED(change, id)                                   \
    do {                                                      \
        struct response bad = good;                           \
        bad.change;                                           \
        SAME(respond(&bad, sizeof bad, "SRSP0100"), id);      \
    } while (0)

SERVICE(QZDM)
{
    static char rest[QZDM_MAX_DATA - 6];
    int length = sizeof good, too_small = 4;

    good = (struct response){
        {.actual_length = QZDM_MAX_DATA,
         .ack_data = "\xff" "ACK",
         .descriptor_offset = 48,
         .descriptor_count = 3},
        {{.buffer = "one", .length = 3},
         {.buffer = "two", .length = 3},
         {.buffer = rest, .length = sizeof rest}},
    };
    FAILS(ringbus_qzdm_accept(NULL, NULL), TPEINVAL);
    OK(ringbus_qzdm_accept(good.head.stream_id, good.head.transaction_id));
    if (request->data)
        return;
    SAME(respond(NULL, length, "SRSP0100"), "CPF24B4");
    SAME(respond(&good, 47, "SRSP0100"), "CPF3C1D");
    SAME(respond(&good, 4097, "SRSP0100"), "CPF3C1D");
    SAME(respond(&good, length, "SRSP0200"), "CPF3C21");
    SAME(respond(&good, 48, "SRSP0100"), "CPFADF6");
    REFUSED(head.descriptor_count = 4, "CPFADF6");
    REFUSED(head.descriptor_count = 2, "CPFADF6");
    REFUSED(head.descriptor_offset = -32, "CPFADF6");
    REFUSED(head.actual_length++, "CPFADF6");
    REFUSED(head.reserved[7] = 1, "CPFADF6");
    REFUSED(parts[1].reserved[0] = 1, "CPFADF6");
    REFUSED(parts[1].length = -1, "CPFADF6");
    REFUSED(parts[1].buffer = UNMAPPED, "CPFADF6");
    REFUSED(head.stream_id[0]++, "CPFADF3");
    REFUSED(head.transaction_id[5]++, "CPFADF4");
    CHECK(QzdmSendResponse(&good, &length, "SRSP0100", &too_small) == -1);
    SAME(respond(&good, length, "SRSP0100"), "");
    SAME(respond(&good, length, "SRSP0100"), "CPFADF4");
}

SERVICE(QZDM_LATE)
{
    SAME(respond(&good, sizeof good, "SRSP0100"), "CPFADFF");
    answer(NULL);
}

SERVICE(SWS)
{
    static char large[SWS_MAX_DATA + 2];
    HDBC null = NULL, other = &null;
    char cause[16];
    long result;

    memset(large, 'x', SWS_MAX_DATA + 1);
    CHECK(SWSSEND(&other, SWS_SEND_TEXT, "x", 1) == SWS_INVALID_HANDLE);
    CHECK(SWSSEND(NULL, SWS_SEND_TEXT | SWS_SEND_FLUSH, "x", 1) == SWS_ERROR);
    CHECK(SWSERROR(NULL, cause, sizeof cause) == SWS_SUCCESS);
    SAME(cause, "the operation m");
    CHECK(SWSSEND(NULL, SWS_SEND_BINARY, NULL, 1) == SWS_ERROR);
    CHECK(SWSSEND(NULL, SWS_SEND_BINARY, large, -1) == SWS_ERROR);
    CHECK(SWSSEND(NULL, SWS_SEND_BINARY, large, SWS_MAX_DATA + 1) == SWS_ERROR);
    CHECK(SWSSEND(NULL, SWS_SEND_TEXT, large, SWS_NTS) == SWS_ERROR);

    CHECK(SWSSend(&null, SWS_SEND_TEXT, " text   ", SWS_NTS) == SWS_SUCCESS);
    CHECK(SWSSEND(NULL, SWS_SEND_FLUSH, "", 0) == SWS_SUCCESS);
    do
        result = SWSSEND(NULL, SWS_SEND_BINARY, large, SWS_MAX_DATA);
    while (result == SWS_SUCCESS);
    CHECK(result == 8 && SWSSEND(NULL, SWS_SEND_PURGE, "", 0) == SWS_SUCCESS);
    CHECK(ringbus_translate_ibm1047(1) == 0);
    CHECK(SWSSEND(NULL, SWS_SEND_TEXT, EBCDIC, 4) == SWS_SUCCESS);
    CHECK(SWCPSN(NULL, SWS_SEND_BINARY, EBCDIC, 4) == SWS_SUCCESS);
    CHECK(ringbus_translate_ibm1047(0) == 1);
}

SERVICE(SWS_ENDLESS)
{
    long result;

    do {
        result = SWSSEND(NULL, SWS_SEND_TEXT, "more", SWS_NTS);
        SWSSEND(NULL, SWS_SEND_FLUSH, "", 0);
    } while (result == SWS_SUCCESS);
    CHECK(result == 4 && SWSSEND(NULL, SWS_SEND_FLUSH, "", 0) == 4);
}

SERVICE(ready)
{
    answer(NULL);
}
