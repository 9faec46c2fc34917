/* The server of the booting tests, and with CLIENT their client. */
#include <string.h>
#include <unistd.h>

#include <atmi.h>
#include <userlog.h>

#ifdef CLIENT
/* Enqueues its argument for the service TELL, and prints the reply or the failure. */
int main(int argc, char **argv)
{
    TPINIT *info = (TPINIT *)tpalloc("TPINIT", NULL, TPINITNEED(0));
    TPQCTL ctl = {.flags = TPQCORRID | TPQREPLYQ | TPQFAILUREQ, .corrid = "mine",
                  .replyqueue = "GOOD", .failurequeue = "BAD"};
    char *text = strcpy(tpalloc("STRING", NULL, 0), argv[1]);
    long len;

    info->flags = TPMULTICONTEXTS | TPSA_PROTECTED;
    if (argc == 2) {
        /* Calls TELL itself, and says how that has failed. */
        tpcall("TELL", text, 0, &text, &len, 0);
        return printf("%.9s %d %.15s\n", tpstrerror(tperrno), tperrordetail(0),
                      tpstrerrordetail(tperrordetail(0), 0)) < 0;
    }
    if (argc != 3 || tpinit(info) < 0 || tpenqueue("SPACE", "TELL", &ctl, text, 0, 0) < 0)
        return 1;
    ctl.flags = TPQWAIT | TPQGETBYCORRID;
    if (tpdequeue("SPACE", argv[2], &ctl, &text, &len, 0) < 0)
        return 2;
    userlog("the client has finished");
    return printf("%s %d\n", text, tpgblktime(0)) < 0;
}
#else
/* With -c, it needs a server that was booted before it. With -f it fails, after a while. It also
   fails while the file "broken" exists. */
int tpsvrinit(int argc, char **argv)
{
    char *text = strcpy(tpalloc("STRING", NULL, 0), "APPDIR");
    int option = getopt(argc, argv, "cf");
    long len;

    if (option == 'f')
        return userlog("failing"), usleep(1500000), -1;
    if (access("broken", F_OK) == 0)
        return -1;
    printf("started\n");
    return option == 'c' ? tpcall("TELL", text, 0, &text, &len, 0) : 0;
}

/* Gives the value of a variable. Two names make it die and hang. */
void TELL(TPSVCINFO *request)
{
    char *value = tuxgetenv(request->data);

    if (strcmp(request->data, "DIE") == 0)
        _exit(1);
    while (strcmp(request->data, "HANG") == 0)
        pause();
    strcpy(request->data, value ? value : "unset");
    tpreturn(value ? TPSUCCESS : TPFAIL, 0, request->data, 0, 0);
}
#endif
