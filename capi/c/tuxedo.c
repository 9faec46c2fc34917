/* The Tuxedo calls that need nothing of the bus. */
#include <ctype.h>
#include <errno.h>
#include <string.h>

#include <Uunix.h>
#include <atmi.h>

#include "internal.h"

int tpchkauth(void)
{
    tperrno = 0;
    return TPNOAUTH;
}

char *tuxgetenv(const char *name)
{
    return name ? getenv(name) : NULL;
}

/* Unlike putenv it copies, since programs pass it their local arrays. */
int tuxputenv(const char *assignment)
{
    const char *equals = assignment ? strchr(assignment, '=') : NULL;
    char *name = equals ? strndup(assignment, (size_t)(equals - assignment)) : NULL;
    int result = name ? setenv(name, equals + 1, 1) : -1;

    free(name);
    return result;
}

/* Sets a variable, with each ${NAME} in its value replaced, and each \$ or \\ unescaped. */
static bool set_expanded(const char *name, char *value)
{
    char *expanded = NULL, *end;
    size_t size;
    FILE *out = open_memstream(&expanded, &size);
    bool set;

    if (!out)
        return false;
    for (; *value; value++) {
        if (value[0] == '$' && value[1] == '{' && (end = strchr(value, '}'))) {
            *end = '\0';
            fputs(getenv(value + 2) ? getenv(value + 2) : "", out);
            value = end;
        } else {
            value += value[0] == '\\' && (value[1] == '$' || value[1] == '\\');
            fputc(*value, out);
        }
    }
    set = fclose(out) == 0 && setenv(name, expanded, 1) == 0;
    free(expanded);
    return set;
}

/* Sets what a line assigns. One that assigns nothing is a comment. */
static bool assign(char *line)
{
    char *equals = strchr(line, '='), *name = line;

    if (!equals || !(isalpha((unsigned char)*line) || *line == '_'))
        return true;
    *equals = '\0';
    if (strncasecmp(line, "set ", 4) == 0 || strncmp(line, "export ", 7) == 0)
        name = strchr(line, ' ');
    name = rb_trim(name);
    return !*name || set_expanded(name, equals + 1);
}

int tuxreadenv(const char *path, const char *label)
{
    bool inside = true, found = !label || !*label, set = true;
    char *line = NULL;
    size_t size = 0;
    FILE *file = path ? fopen(path, "re") : NULL;

    if (!file) {
        userlog("cannot read the environment file %s: %s", path ? path : "NULL", strerror(errno));
        return -1;
    }
    while (set && getline(&line, &size, file) >= 0) {
        char *text = rb_trim(line + (strncmp(line, "\xef\xbb\xbf", 3) == 0 ? 3 : 0));

        if (*text == '[') {
            text[strcspn(text, "]")] = '\0';
            found |= inside = label && strcmp(text + 1, label) == 0;
            /* An empty label goes back to the lines that are for everyone. */
            inside |= !text[1];
        } else if (inside) {
            set = assign(text);
        }
    }
    set = set && !ferror(file);
    free(line);
    fclose(file);
    if (!found)
        userlog("the environment file %s has no label %s", path, label);
    return set ? 0 : -1;
}

int *ringbus_uunixerr_location(void)
{
    static _Thread_local int call;

    return &call;
}

void Uunix_err(const char *prefix)
{
    perror(prefix);
}
