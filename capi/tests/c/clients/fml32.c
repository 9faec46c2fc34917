/* FML32, with the table `shop`, and with 16-bit FML beside it. */
#include "fields.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/wait.h>

#include <Usysfl32.h>
#include <fml.h>

/* Compares the text form of a buffer. */
static void shows(FBFR32 *buffer, const char *expected)
{
    char *shown;
    size_t size;
    FILE *stream = open_memstream(&shown, &size);

    CHECK(Ffprint32(buffer, stream) == 1 && fclose(stream) == 0);
    if (strcmp(shown, expected) != 0)
        failed(__FILE__, __LINE__, shown);
    free(shown);
}

static FBFR32 *holding(FBFR32 *buffer, const char *lines)
{
    FILE *stream = fmemopen((char *)lines, strlen(lines), "r");

    DONE(Finit32(buffer, Fsizeof32(buffer)));
    DONE(Fextread32(buffer, stream));
    REFUSED(Fextread32(buffer, stream), FEUNIX);
    fclose(stream);
    return buffer;
}

static void reading(FBFR32 *b)
{
    char text[16], *copy;
    FLDLEN32 len = 3;
    FLDID32 id = FIRSTFLDID;
    FLDOCC32 oc;
    long number;

    holding(b, "NAME\ttea\nNAME\t12.5\nSIZE\t3\nPRICE\t7\nRATE\t0.5\nGRADE\tA\nPHOTO\ta\\00b\n");
    REFUSED(Fget32(b, NAME, 0, text, &len), FNOSPACE);
    len = 4;
    CHECK(Fget32(b, NAME, 0, text, &len) == 1 && len == 4 && strcmp(text, "tea") == 0);
    CHECK(Fget32(b, PHOTO, 0, NULL, &len) == 1 && len == 3 && Flen32(b, NAME, 1) == 5);
    REFUSED(Fget32(b, NAME, 2, text, NULL), FNOTPRES);
    REFUSED(Fget32(b, BADFLDID, 0, text, NULL), FBADFLD);
    REFUSED(Fget32(NULL, NAME, 0, text, NULL), FNOTFLD);
    REFUSED(Fget32((FBFR32 *)((char *)b + 1), NAME, 0, text, NULL), FALIGNERR);
    CHECK(*(double *)Ffind32(b, RATE, 0, NULL) == 0.5 && (size_t)Ffind32(b, PHOTO, 0, 0) % 8 == 0);
    CHECK(CFget32(b, NAME, 1, (char *)&number, NULL, FLD_LONG) == 1 && number == 12);
    CHECK(*(float *)CFfind32(b, NAME, 1, &len, FLD_FLOAT) == 12.5f && len == sizeof(float));
    CHECK(Fgets32(b, RATE, 0, text) == 1 && strcmp(text, "0.500000") == 0);
    snprintf(text, sizeof text, "%s %s", Ffinds32(b, SIZE, 0), Ffinds32(b, GRADE, 0));
    SAME(text, "3 A");
    CHECK(Fvall32(b, SIZE, 0) == 3 && Fvall32(b, SIZE, 1) == 0 && Ferror32 == FNOTPRES);
    CHECK(!*Fvals32(b, NAME, 9) && !Fvals32(b, SIZE, 0) && Ferror32 == FTYPERR);
    CHECK(Fpres32(b, NAME, 1) && !Fpres32(b, NAME, 2) && !Foccur32(b, WEIGHT) && Fnum32(b) == 7);
    CHECK(strcmp(Ffindlast32(b, NAME, &oc, NULL), "12.5") == 0 && oc == 1);
    CHECK(Fgetlast32(b, SIZE, &oc, text, NULL) == 1 && oc == 0);
    CHECK(Ffindocc32(b, NAME, "12.5", 0) == 1 && Ffindocc32(b, NAME, "[0-9.]+", 1) == 1);
    REFUSED(Ffindocc32(b, NAME, "te", 1), FNOTPRES);
    CHECK(CFfindocc32(b, PRICE, "7", 0, FLD_STRING) == 0);
    SAME(Ftypcvt32(&len, FLD_STRING, LONG(-5), FLD_LONG, 0), "-5");
    len = 4;
    CHECK((copy = Fgetalloc32(b, NAME, 0, &len)) && len == 4);
    SAME(strcat(copy, " pot"), "tea pot");
    free(copy);
    SAME(copy = Fgetsa32(b, PRICE, 0, NULL), "7");
    free(copy);
    CHECK(*(short *)(copy = CFgetalloc32(b, PRICE, 0, FLD_SHORT, NULL)) == 7);
    free(copy);
    for (number = 0; Fnext32(b, &id, &oc, text, NULL) == 1; number++)
        CHECK(id == ((FLDID32[]){SIZE, PRICE, GRADE, RATE, NAME, NAME, PHOTO})[number]);
    CHECK(number == 7);
}

static void changing(FBFR32 *b, FBFR32 *other)
{
    char large[2000];
    const char *own = "PRICE\t1\nNAME\ta\nNAME\tb\n", *theirs = "SIZE\t2\nNAME\tx\n";

    holding(b, "\n");
    DONE(Fchg32(b, NAME, 2, "third", 0));
    DONE(Fchg32(b, NAME, 0, Ffind32(b, NAME, 2, NULL), 0));
    DONE(Fchg32(b, NAME, 1, NULL, 0));
    REFUSED(Fchg32(b, PRICE, 0, NULL, 0), FNOTPRES);
    DONE(Fchg32(b, PRICE, -1, LONG(4), 0));
    DONE(Fadds32(b, PRICE, "5"));
    DONE(Fchgs32(b, WEIGHT, 0, "1.5"));
    DONE(CFadd32(b, NAME, LONG(6), 0, FLD_LONG));
    DONE(Fappend32(b, PHOTO, "\\\n", 2));
    DONE(Fdel32(b, PRICE, 0));
    REFUSED(Fadd32(b, PHOTO, memset(large, 1, sizeof large), sizeof large), FNOSPACE);
    REFUSED(Fadd32(b, FIELD32(FLD_PTR, 1), large, 0), FEBADOP);
    shows(b, "PRICE\t5\nWEIGHT\t1.500000\nNAME\tthird\nNAME\tthird\nNAME\t6\nPHOTO\t\\\\\\0a\n\n");
    DONE(Fdelall32(b, NAME));
    DONE(Fdelete32(b, (FLDID32[]){PHOTO, SIZE, PRICE, BADFLDID}));
    shows(b, "WEIGHT\t1.500000\n\n");

    holding(other, theirs);
    DONE(Fconcat32(holding(b, own), b));
    shows(b, "PRICE\t1\nPRICE\t1\nNAME\ta\nNAME\tb\nNAME\ta\nNAME\tb\n\n");
    DONE(Fupdate32(holding(b, own), other));
    shows(b, "SIZE\t2\nPRICE\t1\nNAME\tx\nNAME\tb\n\n");
    DONE(Fojoin32(holding(b, own), other));
    shows(b, "PRICE\t1\nNAME\tx\nNAME\tb\n\n");
    DONE(Fjoin32(holding(b, own), other));
    DONE(Fproj32(other, (FLDID32[]){NAME, BADFLDID}));
    CHECK(Fcmp32(b, other) == 0 && Fchksum32(b) == Fchksum32(other));
    DONE(Fprojcpy32(other, holding(b, own), (FLDID32[]){PRICE, BADFLDID}));
    shows(other, "PRICE\t1\n\n");
    CHECK(Fcmp32(b, other) == 1 && Fchksum32(b) != Fchksum32(other));
    CHECK(Findex32(b, 0) == 1 && !Funindex32(b) && !Fidxused32(b) && Frstrindex32(b, 0) == 1);
}

static void nesting(FBFR32 *b, FBFR32 *other)
{
    long plain[32] = {0};

    holding(b, "\n");
    DONE(Fadd32(b, PART, (char *)holding(other, "NAME\tlid\n"), 0));
    DONE(Fadd32(b, PART, (char *)b, 0));
    SAME(Fvals32((FBFR32 *)Ffind32(b, PART, 0, NULL), NAME, 0), "lid");
    CHECK(Fget32(b, PART, 1, (char *)other, NULL) == 1 && Fsizeof32(other) == 1024);
    shows(other, "((FLDID32)335544428)\t\n\tNAME\tlid\n\n\n");
    CHECK(Fget32(b, PART, 0, (char *)plain, NULL) == 1 && Fget32(b, PART, 1, (char *)plain, 0) == 1);
    CHECK(Fcmp32((FBFR32 *)plain, other) == 0);
    REFUSED(Fgets32(b, PART, 0, (char *)plain), FEBADOP);
    /* The older way to nest: the used part, as bytes. */
    DONE(Fchg32(b, PHOTO, 0, (char *)other, Fused32(other)));
    CHECK(Fcmp32((FBFR32 *)Ffind32(b, PHOTO, 0, NULL), other) == 0);
}

static void memory(FBFR32 *b)
{
    FBFR32 *own = Falloc32(2, 16);
    FILE *file = tmpfile();
    long moved[128];

    CHECK(Fsizeof32(own) == Fneeded32(2, 16) && Fused32(own) + Funused32(own) == Fsizeof32(own));
    holding(b, "NAME\ta\nPRICE\t1\nSIZE\t1\nGRADE\tb\nRATE\t1\nPHOTO\tc\n");
    REFUSED(Fcpy32(own, b), FNOSPACE);
    own = Frealloc32(own, 6, 40);
    CHECK(Fwrite32(b, file) == 1 && fseek(file, 0, SEEK_SET) == 0 && Fread32(own, file) == 1);
    CHECK(Fcmp32(own, b) == 0 && Fsizeof32(own) == Fneeded32(6, 40));
    CHECK(Fmove32((char *)moved, own) == 1 && Fcmp32((FBFR32 *)moved, b) == 0);
    CHECK(!Frealloc32(own, 0, 0) && Ferror32 == FEINVAL);
    FAILS(tpacall("ECHO", (char *)own, 0, 0), TPEINVAL);
    CHECK(Ffree32(own) == 1 && Ferror32 == FEINVAL && fclose(file) == 0);
}

static void names(void)
{
    CHECK(!Fldid32("NAME") && Ferror32 == FFTOPEN);
    F_error32("at first");
    setenv("FIELDTBLS32", "Usysfl32,shop", 1);
    CHECK(Fldid32("NAME") == NAME && Fldid32("SRVCNM") == SRVCNM);
    CHECK(!Fldid32("OTHER") && Ferror32 == FBADNAME && !Fname32(PART) && Ferror32 == FBADFLD);
    Fidnm_unload32();
    Fnmid_unload32();
    SAME(Fname32(RATE), "RATE");
    SAME(Ftype32(PART), "fml32");
    CHECK(Fmkfldid32(Fldtype32(PHOTO), Fldno32(PHOTO)) == PHOTO && !Fmkfldid32(7, 1));
    CHECK(strstr(Fstrerror32(Ferror32), "type"));
}

static void calls(FBFR32 **b)
{
    FBFR32 *large = fielded(0);

    holding(*b, "PRICE\t1\nPRICE\t2\n");
    OK(tpcall("TOTAL", (char *)*b, 0, into(), &len, 0));
    CHECK(is_of_type(reply, "FML32") && len == Fused32((FBFR32 *)reply) && tpurcode == 4096);
    shows((FBFR32 *)reply, "PRICE\t1\nPRICE\t2\nRATE\t3.000000\n\n");
    FAILS(tpcall("SPOIL", (char *)*b, 0, into(), &len, 0), TPESVCERR);

    large = (FBFR32 *)tprealloc((char *)large, Fneeded32(200000, 1500000));
    for (int row = 0; row < 100000; row++)
        CHECK(Fchg32(large, PRICE, row, LONG(1), 0) == 1 && Fchg32(large, NAME, row, "row", 0) == 1);
    OK(tpcall("TOTAL", (char *)large, 0, (char **)b, &len, TPNOCHANGE));
    CHECK(tpurcode == Fsizeof32(large) && Fsizeof32(*b) == tpurcode && len < tpurcode / 2);
    CHECK(*(double *)Ffind32(*b, RATE, 0, NULL) == 100000 && Foccur32(*b, NAME) == 100000);
    NONE(tprealloc((char *)large, 2000), TPEINVAL);
    tpfree((char *)large);
}

static void sixteen_bits(FBFR32 *wide)
{
    FBFR *b = (FBFR *)tpalloc(FMLTYPE, NULL, 100000);
    FLDID name = Fmkfldid(FLD_STRING, 101);
    struct { FLDLEN len, after; } room = {8, 77};
    char text[8];

    CHECK(name == 41061 && Fsizeof(b) == MAXFBLEN && Fadd(b, name, "narrow", 0) == 1);
    OK(tpcall("ECHO", (char *)b, 0, (char **)&b, &len, 0));
    CHECK(Fget(b, name, 0, text, &room.len) == 1 && room.len == 7 && room.after == 77);
    REFUSED(Fadd32((FBFR32 *)b, NAME, "wide", 0), FNOTFLD);
    CHECK(Ferror == 0 && F16to32(wide, b) == 1);
    shows(wide, "NAME\tnarrow\n\n");
    CHECK(F32to16(b, holding(wide, "NAME\tback\n")) == 1 && strcmp(Fvals(b, name, 0), "back") == 0);
    DONE(Fadd32(wide, FIELD32(FLD_CHAR, 8192), "c", 0));
    CHECK(F32to16(b, wide) == -1 && Ferror == FBADFLD);
    tpfree((char *)b);
}

static void *look_up_names(void *stop)
{
    while (!*(atomic_bool *)stop)
        CHECK(Fname32(NAME));
    return NULL;
}

static void a_child_inherits_no_held_lock(void)
{
    atomic_bool stop = false;
    pthread_t thread;
    int status;

    CHECK(pthread_create(&thread, NULL, look_up_names, &stop) == 0);
    for (int round = 0; round < 20; round++) {
        if (fork() == 0)
            execlp(Fname32(NAME) ? "true" : "false", "child", NULL);
        CHECK(wait(&status) > 0 && status == 0);
    }
    stop = true;
    pthread_join(thread, NULL);
}

int main(void)
{
    FBFR32 *b = fielded(0), *other = fielded(10);

    names();
    a_child_inherits_no_held_lock();
    reading(b);
    changing(b, other);
    nesting(b, other);
    memory(b);
    calls(&b);
    sixteen_bits(other);
    tpfree((char *)b);
    tpfree((char *)other);
    return 0;
}
