/*
 * The name under which an XID is prepared: formatID_base64(gtrid)_base64(bqual), as in PostgreSQL's
 * JDBC driver. Hex would not fit. The name needs no escaping inside an SQL string.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "internal.h"

static const char DIGITS[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

/* Writes '_' and the digits. Gives the end. */
static char *encode(char *to, const char *bytes, long length)
{
    *to++ = '_';
    for (long at = 0; at < length; at += 3) {
        unsigned group = 0;
        for (long i = at; i < at + 3; i++)
            group = group << 8 | (i < length ? (unsigned char)bytes[i] : 0u);
        for (int i = 0; i < 4; i++)
            *to++ = at + i <= length ? DIGITS[group >> (18 - 6 * i) & 63] : '=';
    }
    *to = '\0';
    return to;
}

/* Reads what `encode` wrote, and moves past it. Gives the number of bytes. */
static long decode(const char **text, char *bytes, long room)
{
    unsigned group = 0, bits = 0;
    long length = 0;
    const char *digit;
    *text += **text == '_';
    for (; **text && length < room && (digit = strchr(DIGITS, **text)); ++*text) {
        group = group << 6 | (unsigned)(digit - DIGITS);
        if ((bits += 6) >= 8)
            bytes[length++] = (char)(group >> (bits -= 8));
    }
    *text += strspn(*text, "=");
    return length;
}

bool rbpg_gid_from_xid(const XID *xid, char gid[GID_SIZE])
{
    if (!xid || xid->formatID == -1 || xid->gtrid_length < 1 || xid->gtrid_length > MAXGTRIDSIZE ||
        xid->bqual_length < 0 || xid->bqual_length > MAXBQUALSIZE)
        return false;
    /* At most 20 characters, and then twice 89. */
    char *end = gid + sprintf(gid, "%ld", xid->formatID);
    end = encode(end, xid->data, xid->gtrid_length);
    encode(end, xid->data + xid->gtrid_length, xid->bqual_length);
    return true;
}

bool rbpg_xid_from_gid(const char *gid, XID *xid)
{
    char *after_format, again[GID_SIZE];
    *xid = (XID){.formatID = strtol(gid, &after_format, 10)};
    const char *rest = after_format;
    xid->gtrid_length = decode(&rest, xid->data, MAXGTRIDSIZE);
    xid->bqual_length = decode(&rest, xid->data + xid->gtrid_length, MAXBQUALSIZE);
    return rbpg_gid_from_xid(xid, again) && strcmp(gid, again) == 0;
}
