/* Preloaded into a queue's service, to make its writes fail, to kill it between two of them, or to
 * count its syncs. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Kills the process before its KILL_AT-th change to a file. */
static void before_change(void)
{
    static long changes;
    const char *at = getenv("KILL_AT");
    if (at && ++changes == atol(at))
        raise(SIGKILL);
}

/* Fails for as long as the file that EIO_WHILE names exists. */
ssize_t pwrite64(int fd, const void *bytes, size_t count, off64_t offset)
{
    const char *flag = getenv("EIO_WHILE");
    before_change();
    if (flag && access(flag, F_OK) == 0) {
        errno = EIO;
        return -1;
    }
    return syscall(SYS_pwrite64, fd, bytes, count, offset);
}

/* Adds a byte to the file that COUNT_SYNCS_IN names. */
int fsync(int fd)
{
    const char *counter = getenv("COUNT_SYNCS_IN");
    before_change();
    if (counter) {
        int file = open(counter, O_WRONLY | O_APPEND | O_CREAT, 0600);
        if (write(file, ".", 1) != 1)
            abort();
        close(file);
    }
    return syscall(SYS_fsync, fd);
}

int ftruncate64(int fd, off64_t length)
{
    before_change();
    return syscall(SYS_ftruncate, fd, length);
}

int unlink(const char *path)
{
    before_change();
    return unlinkat(AT_FDCWD, path, 0);
}
