/* The name of a branch of a transaction, which <xa.h> and <tx.h> both define. */
#ifndef RINGBUS_RINGBUS_XID_H
#define RINGBUS_RINGBUS_XID_H

/* A database's own copy of <xa.h> may have come first. */
#ifndef XIDDATASIZE
#define XIDDATASIZE 128
#define MAXGTRIDSIZE 64
#define MAXBQUALSIZE 64

struct xid_t {
    long formatID; /* -1 if it names nothing. */
    long gtrid_length;
    long bqual_length;
    char data[XIDDATASIZE]; /* The transaction's part, and then the branch's. */
};
typedef struct xid_t XID;
#endif

#endif
