/* A server's main: its command line, its signals, and the order in which its routines run. */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <atmi.h>

#include "internal.h"

enum { USAGE = 2, NO_BUS = 3 };

static void stop(int signal)
{
    int saved = errno;

    (void)signal;
    rb_server_stop();
    errno = saved;
}

/* The first such signal drains the server, and a second ends it. */
static void stop_on(int signal)
{
    struct sigaction earlier, action = {.sa_handler = stop, .sa_flags = SA_RESETHAND | SA_RESTART};

    if (sigaction(signal, NULL, &earlier) == 0 && earlier.sa_handler == SIG_DFL)
        sigaction(signal, &action, NULL);
}

static bool add(const char *name, const struct ringbus_service *service)
{
    if (rb_server_add(name, service->function) == 0)
        return true;
    userlog("cannot offer %s: %s", name, ringbus_error());
    return false;
}

/* Offers what "A,B" or "A,B:FUNC" names. */
static bool add_chosen(char *choice, const struct ringbus_service *services)
{
    char *function = strrchr(choice, ':'), *name;

    if (function)
        *function++ = '\0';
    while ((name = strsep(&choice, ","))) {
        const struct ringbus_service *service = services;

        while (service->function && (function ? strcmp(function, service->function_name)
                                              : !service->name || strcmp(name, service->name)))
            service++;
        if (!service->function) {
            userlog("-s: %s was not given to buildserver", function ? function : name);
            return false;
        }
        if (!add(name, service))
            return false;
    }
    return true;
}

/* Offers what the lines of a file name. A # starts a comment. */
static bool add_listed(const char *path, const struct ringbus_service *services)
{
    FILE *file = fopen(path, "re");
    char *line = NULL;
    size_t size = 0;
    bool good = file;

    if (!file)
        userlog("-s: cannot read %s: %s", path, strerror(errno));
    while (good && getline(&line, &size, file) >= 0) {
        char *choice = line + (strncmp(line, "\xef\xbb\xbf", 3) == 0 ? 3 : 0);

        choice += strspn(choice, " \t");
        choice[strcspn(choice, "# \t\r\n")] = '\0';
        good = !*choice || add_chosen(choice, services);
    }
    free(line);
    if (file)
        fclose(file);
    return good;
}

static bool redirect(const char *path, int stream)
{
    int file = open(path, O_WRONLY | O_CREAT | O_APPEND, 0666);

    if (file < 0 || dup2(file, stream) < 0) {
        userlog("cannot write to %s: %s", path, strerror(errno));
        return false;
    }
    return file == stream || close(file) == 0;
}

/* Acts on the first count arguments, which are the library's, and registers the services. */
static bool configure(int count, char **argv, const struct ringbus_service *services)
{
    bool all = false, chosen = false, good = true;

    for (int at = 1; good && at < count; at++) {
        const char *option = argv[at];
        char *value = NULL;

        if (option[0] == '-' && option[1] && strchr("soe", option[1]))
            value = option[2] ? argv[at] + 2 : at + 1 < count ? argv[++at] : NULL;
        if (strcmp(option, "-A") == 0) {
            all = true;
        } else if (!value) {
            userlog("ignoring %s: before --, only -A, -s, -o and -e have a meaning", option);
        } else if (option[1] == 's') {
            char *copy = strdup(value);

            good = copy && (*copy == '@' ? add_listed(copy + 1, services)
                                         : add_chosen(copy, services));
            chosen = true;
            free(copy);
        } else {
            good = redirect(value, option[1] == 'o' ? STDOUT_FILENO : STDERR_FILENO);
        }
    }
    for (; good && (all || !chosen) && services->function; services++)
        good = !services->name || add(services->name, services);
    return good;
}

/* Reads the environment files that tmloadcf has listed. One that is missing is only logged. */
static void read_environment(void)
{
    const char *files = secure_getenv("RINGBUS_ENVFILES");
    char *list = files ? strdup(files) : NULL, *rest = list, *path;

    while ((path = strsep(&rest, ":")))
        tuxreadenv(path, NULL);
    free(list);
}

static void ready(TPSVCINFO *request)
{
    (void)request;
    tpreturn(TPSUCCESS, 0, NULL, 0, 0);
}

/* Offers the service by which the supervisor can tell that all the others are offered. */
static bool announce(void)
{
    const char *name = getenv("RINGBUS_READY");

    return !name || tpadvertise(name, ready) == 0;
}

static void (*server_done)(void);

static void end(void)
{
    rb_end_thread();
    server_done();
    rb_server_release();
}

/* As in Tmax, the resource manager is open in tpsvrinit. A failure counts only after that, since
   tpsvrinit may set what the opening needs. */
static bool start(int argc, char **argv, const struct ringbus_server *server, bool threaded)
{
    tpopen();
    if (server->init(argc, argv) < 0)
        userlog("tpsvrinit has failed");
    else if (threaded && rb_start_thread(argc, argv) < 0)
        userlog("tpsvrthrinit has failed");
    else if (tpopen() < 0)
        userlog("cannot open the resource manager: %s", ringbus_error());
    else
        return true;
    rb_server_release();
    return false;
}

static int run(int argc, char **argv, const struct ringbus_server *server, bool threaded)
{
    int dashes = 1;

    if (argc < 0 || !argv || !server || !server->services || !server->init || !server->loop ||
        !server->timeout || !server->done) {
        userlog("ringbus_main: an argument, or a member of the server, is NULL");
        return USAGE;
    }
    while (dashes < argc && strcmp(argv[dashes], "--") != 0)
        dashes++;
    read_environment();
    server_done = server->done;
    if (rb_server_open(program_invocation_short_name, end, server->timeout) < 0) {
        userlog("cannot join the bus: %s", ringbus_error());
        return NO_BUS;
    }
    /* With no --, Tmax's way, the arguments are all the program's. */
    if (!configure(dashes < argc ? dashes : 0, argv, server->services))
        return USAGE;
    if (dashes < argc) {
        static char **volatile own;

        /* A copy, so that the command line stays as ps shows it. The program may keep it. */
        argc -= dashes;
        if (!(own = calloc((size_t)argc + 1, sizeof *own)))
            return EXIT_FAILURE;
        memcpy(own, argv + dashes, (size_t)argc * sizeof *own);
        own[0] = argv[0];
        argv = own;
    }
    stop_on(SIGTERM);
    stop_on(SIGINT);
    pid_t joined = getpid();

    if (!start(argc, argv, server, threaded))
        return EXIT_FAILURE;
    if (getpid() != joined) {
        userlog("tpsvrinit has returned in a forked child, as after daemon(): a server must stay "
                "in the process that joined the bus");
        return EXIT_FAILURE;
    }
    if (rb_server_begin() < 0 || !announce()) {
        userlog("cannot offer the services: %s", ringbus_error());
        rb_server_release();
        return EXIT_FAILURE;
    }
    optind = 1;
    server->loop(argc, argv);
    return rb_server_end();
}

int ringbus_main(int argc, char **argv, const struct ringbus_server *server)
{
    return run(argc, argv, server, false);
}

int ringbus_main_threaded(int argc, char **argv, const struct ringbus_server *server)
{
    return run(argc, argv, server, true);
}
