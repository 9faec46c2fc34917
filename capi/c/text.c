/* The log, and the names of the errors. */
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include <atmi.h>

#include "internal.h"

enum { MAX_NAME = 256 };

static char own_name[MAX_NAME];
__attribute__((weak)) char *proc_name = own_name;

__attribute__((constructor)) static void name_process(void)
{
    snprintf(own_name, sizeof own_name, "%s", program_invocation_short_name);
}

/* Today's log file, or standard error. */
static int open_log(const struct tm *now)
{
    const char *prefix = secure_getenv("ULOGPFX");
    char *path;
    int file;

    if (!prefix && secure_getenv("TUXCONFIG"))
        prefix = rb_log_prefix();
    if (!prefix || !*prefix ||
        asprintf(&path, "%s.%02d%02d%02d", prefix, now->tm_mon + 1, now->tm_mday,
                 now->tm_year % 100) < 0)
        return STDERR_FILENO;
    file = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0666);
    free(path);
    return file < 0 ? STDERR_FILENO : file;
}

/* Writes the line at once, so that those of several processes do not mix. */
static int write_line(const char *text, size_t len)
{
    time_t seconds = time(NULL);
    struct tm now = {0};
    char *line = NULL, name[MAX_NAME] = "";
    size_t size = 0;
    FILE *out = open_memstream(&line, &size);
    int written = -1;

    if (!out)
        return -1;
    localtime_r(&seconds, &now);
    /* A program may have a variable of its own by this name, which is no pointer. */
    if (proc_name != own_name && rb_is_readable(proc_name, 1))
        snprintf(name, sizeof name, "%s", proc_name);
    fprintf(out, "%02d%02d%02d %s[%ld]: ", now.tm_hour, now.tm_min, now.tm_sec,
            *name ? name : program_invocation_short_name, (long)getpid());
    /* The text may be a caller's, and must not forge a line or drive a terminal. */
    for (size_t at = 0; at < len; at++) {
        unsigned char byte = (unsigned char)text[at];

        if ((byte < ' ' && byte != '\t') || byte == 0x7f)
            fprintf(out, "\\x%02x", byte);
        /* U+0080 to U+009F, in UTF-8, are controls too. */
        else if (byte == 0xc2 && at + 1 < len && (text[at + 1] & 0xe0) == 0x80)
            fprintf(out, "\\xc2\\x%02x", (unsigned char)text[++at]);
        else
            fputc(byte, out);
    }
    fputc('\n', out);
    if (fclose(out) == 0) {
        int file = open_log(&now);

        written = (int)write(file, line, size);
        if (file != STDERR_FILENO)
            close(file);
    }
    free(line);
    return written;
}

int userlog(const char *format, ...)
{
    int saved = errno, len, written;
    va_list arguments;
    char *text;

    if (!format)
        return -1;
    va_start(arguments, format);
    len = vasprintf(&text, format, arguments);
    va_end(arguments);
    if (len < 0)
        return -1;
    written = write_line(text, (size_t)len - (len > 0 && text[len - 1] == '\n'));
    free(text);
    errno = saved;
    return written;
}

#define MEANS(error, meaning) \
    case error:               \
        return #error " - " meaning

char *tpstrerror(int error)
{
    switch (error) {
        MEANS(TPEABORT, "the transaction has been rolled back");
        MEANS(TPEBADDESC, "the descriptor is not valid");
        MEANS(TPEBLOCK, "the call would have to wait");
        MEANS(TPEINVAL, "an argument is not valid");
        MEANS(TPELIMIT, "a limit has been reached");
        MEANS(TPENOENT, "there is no such service, type, client or queue");
        MEANS(TPEOS, "the operating system refused something");
        MEANS(TPEPERM, "the access rules forbid it");
        MEANS(TPEPROTO, "the call is out of place");
        MEANS(TPESVCERR, "the service gave no proper reply");
        MEANS(TPESVCFAIL, "the service reported a failure");
        MEANS(TPESYSTEM, "the bus could not carry it out");
        MEANS(TPETIME, "the time ran out");
        MEANS(TPETRAN, "the transaction cannot go on");
        MEANS(TPGOTSIG, "a signal ended the wait");
        MEANS(TPERMERR, "the resource manager could not be opened or closed");
        MEANS(TPEITYPE, "the service does not take the request's type");
        MEANS(TPEOTYPE, "the reply's type is unknown or unwanted");
        MEANS(TPEHAZARD, "the transaction may or may not have been committed");
        MEANS(TPEHEURISTIC, "only part of the transaction has been committed");
        MEANS(TPEEVENT, "the conversation has an event");
        MEANS(TPEMATCH, "the service or the subscription exists already, or nothing matches");
        MEANS(TPENOREADY, "the service is not ready");
        MEANS(TPEQFULL, "too many messages are waiting");
        MEANS(TPESVRDOWN, "the server is down");
        MEANS(TPEDIAGNOSTIC, "the queue has refused, and TPQCTL's diagnostic says why");
    case 0:
        return "no error";
    default:
        return "unknown error";
    }
}
