/* A UCS gateway. It saves each caller's context, sends the request as a line to the loopback port
   that its argument names, and relays the line that comes back. A line starts with its slot. */
#include <arpa/inet.h>
#include <sys/socket.h>

#include "check.h"

enum { SLOTS = 16 };

static CTX_T *waiting[SLOTS];
static int channel;

SERVICE(ASK)
{
    tpforward("SEND_OUT", request->data, 0, TPNOREPLY);
}

SERVICE(SEND_OUT)
{
    int slot = 0;

    while (waiting[slot])
        slot++;
    CHECK((waiting[slot] = tpsavectx()));
    CHECK(dprintf(channel, "%x%s\n", slot, request->data) > 0);
    answer("unseen");
}

SERVICE(WRAP_UP)
{
    tpreturn(TPSUCCESS, 21, request->data, 0, 0);
}

/* Says whether the channel is still open. */
static int relay_a_line(void)
{
    char line[256], *end = line;
    int slot;

    for (; read(channel, end, 1) == 1; end++) {
        if (*end == '\n') {
            *end = '\0';
            CHECK(sscanf(line, "%1x", &slot) == 1);
            CHECK(tprelay("WRAP_UP", text(line + 1), 0, 0, waiting[slot]) == 1);
            waiting[slot] = NULL;
            return 1;
        }
    }
    return 0;
}

int usermain(int argc, char **argv)
{
    struct sockaddr_in far = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};

    CHECK(argc == 2 && (channel = socket(AF_INET, SOCK_STREAM, 0)) >= 0);
    far.sin_port = htons((unsigned short)atoi(argv[1]));
    CHECK(connect(channel, (struct sockaddr *)&far, sizeof far) == 0 && tpsetfd(channel) == 1);
    for (;;) {
        int found = tpschedule(0);

        CHECK(found == UCS_TMAX_MSG || found == UCS_USER_MSG);
        if (found == UCS_USER_MSG && tpissetfd(channel) > 0 && !relay_a_line()) {
            tpsvrdown();
            CHECK(!"tpsvrdown has come back");
        }
    }
}

int tpsvrdone(void)
{
    puts("done");
    return 0;
}
