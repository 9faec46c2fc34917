/* Typed buffers, and the other calls that need no bus. */
#include <limits.h>
#include <sys/mman.h>

#include "check.h"

static void each_type_can_be_allocated(void)
{
    static const char *const types[] = {"STRING", "CARRAY", X_OCTET, X_C_TYPE, X_COMMON};

    for (int at = 0; at < 5; at++) {
        char *buffer = tpalloc(types[at], "record", 0), subtype[17] = "unset";

        CHECK(tptypes(buffer, NULL, subtype) == 1024 && is_of_type(buffer, types[at]));
        SAME(subtype, at < 3 ? "" : "record");
        memset(buffer, 1, 1024);
        tpfree(buffer);
    }
    NONE(tpalloc("VIEW32", NULL, 8), TPENOENT);
    NONE(tpalloc("", NULL, 8), TPENOENT);
    NONE(tpalloc(NULL, NULL, 8), TPEINVAL);
    NONE(tpalloc("STRING", NULL, -1), TPEINVAL);
    NONE(tpalloc(X_C_TYPE, NULL, 8), TPEINVAL);
    NONE(tpalloc("CARRAY", NULL, LONG_MAX), TPEOS);
}

static void only_8_bytes_of_type_and_16_of_subtype_count(void)
{
    char *buffer = tpalloc("X_COMMON and more", "0123456789abcdef and more", 8);
    char type[] = "#########", subtype[] = "#################";

    CHECK(tptypes(buffer, type, subtype) == 8);
    SAME(type, "X_COMMON#");
    SAME(subtype, "0123456789abcdef#");
    tpfree(buffer);
}

static void resizing_keeps_the_contents(void)
{
    char *buffer = tprealloc(string("kept"), 1 << 20);

    CHECK(tptypes(buffer, NULL, NULL) == 1 << 20 && is_of_type(buffer, "STRING"));
    NONE(tprealloc(buffer, -1), TPEINVAL);
    NONE(tprealloc(buffer, LONG_MAX), TPEOS);
    CHECK(tptypes(buffer = tprealloc(buffer, 0), NULL, NULL) == 1024);
    SAME(buffer, "kept");
    tpfree(buffer);
}

static void other_pointers_are_found_out_without_being_read(void)
{
    char *pages = mmap(NULL, 1 << 17, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    char *live = string("live"), *freed = string("freed"), *heap = malloc(8);
    char *const strangers[] = {pages + (1 << 16), live + 1, freed, heap, FOREIGN, (char *)1};

    OK(tptypes(freed, NULL, NULL));
    tpfree(freed);
    for (size_t at = 0; at < sizeof strangers / sizeof *strangers; at++) {
        FAILS(tptypes(strangers[at], NULL, NULL), TPEINVAL);
        NONE(tprealloc(strangers[at], 8), TPEINVAL);
        tpfree(strangers[at]);
        CHECK(tperrno == TPEINVAL);
    }
    FAILS(tptypes(NULL, NULL, NULL), TPEINVAL);
    NONE(tprealloc(NULL, 8), TPEINVAL);
    tperrno = 0;
    tpfree(NULL);
    CHECK(tperrno == 0);
    tpfree(live);
    free(heap);
}

static void errors_have_names(void)
{
    CHECK(strncmp(tpstrerror(TPEQFULL), "TPEQFULL - ", 11) == 0);
    SAME(tpstrerror(-7), "unknown error");
    NONE(tpalloc("VIEW", NULL, 8), TPENOENT);
    SAME(ringbus_error(), "there is no type VIEW");
    /* Programs tidy up first, and report the error afterwards. */
    tpfree(NULL);
    CHECK(tpterm() == 0 && tpend() == 1 && tperrno == TPENOENT);
    SAME(ringbus_error(), "there is no type VIEW");
    OK(tptypes(text("short"), NULL, NULL));
    SAME(ringbus_error(), "");
    CHECK(tptypes(text("short"), NULL, NULL) == 512);
}

static void the_environment_is_read_by_label(void)
{
    FILE *file = fopen("tmax.env", "w");

    fputs("# comment\n[ONE]\nCOLOUR=red\n[TWO]\r\n COLOUR = deep blue \r\nSUM=a=b", file);
    fclose(file);
    CHECK(tmaxreadenv("tmax.env", "TWO") == 1);
    SAME(getenv("COLOUR"), "deep blue");
    SAME(getenv("SUM"), "a=b");
    CHECK(tmaxreadenv("tmax.env", "ONE") == 1);
    SAME(getenv("COLOUR"), "red");
    FAILS(tmaxreadenv("tmax.env", "THREE"), TPEINVAL);
    FAILS(tmaxreadenv("absent", "ONE"), TPEOS);
    FAILS(tmaxreadenv(NULL, NULL), TPEINVAL);
    CHECK(gettperrno() == TPEINVAL && gettpurcode() == tpurcode);
    file = fopen("tmax.env", "w");
    fputs("\xef\xbb\xbf[ONE]\rCOLOUR=green\r", file);
    fclose(file);
    CHECK(tmaxreadenv("tmax.env", "ONE") == 1);
    SAME(getenv("COLOUR"), "green");
}

static void without_a_bus_calls_fail(void)
{
    setenv("RINGBUS_DIR", "no bus", 1);
    FAILS(tpinit(NULL), TPESYSTEM);
    FAILS(call("ECHO", "nobody"), TPESYSTEM);
    FAILS(tppost("event", NULL, 0, 0), TPESYSTEM);
    CHECK(tpterm() == 0);
}

int main(void)
{
    each_type_can_be_allocated();
    only_8_bytes_of_type_and_16_of_subtype_count();
    resizing_keeps_the_contents();
    other_pointers_are_found_out_without_being_read();
    errors_have_names();
    the_environment_is_read_by_label();
    without_a_bus_calls_fail();

    CHECK(ringbus_main(0, NULL, NULL) == 2);
    CHECK(userlog(NULL) == -1);
    CHECK(userlog("\302\2332J \302\251 \303\233") > 0);
    CHECK(userlog("%d lines\nin \033[1mone\n", 2) > 0);
    setenv("ULOGPFX", "ULOG", 1);
    CHECK(userlog("to the file") > 0);
    return 0;
}
