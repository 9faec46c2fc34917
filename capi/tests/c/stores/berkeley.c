/* The store in Berkeley DB, whose switch supplies each operation's transaction. */
#include <db.h>

#include "check.h"
#include "store.h"

static DB *db;

void store_open(void)
{
    CHECK(db_create(&db, NULL, DB_XA_CREATE) == 0);
    CHECK(db->open(db, NULL, "keys.db", NULL, DB_BTREE, DB_AUTO_COMMIT | DB_CREATE | DB_THREAD,
                   0600) == 0);
}

void store_close(void)
{
    CHECK(db->close(db, 0) == 0);
}

void store_put(const char *key)
{
    DBT name = {.data = (char *)key, .size = (u_int32_t)strlen(key)}, nothing = {0};

    CHECK(db->put(db, NULL, &name, &nothing, 0) == 0);
}

int store_has(const char *key)
{
    DBT name = {.data = (char *)key, .size = (u_int32_t)strlen(key)};
    int found = db->exists(db, NULL, &name, 0);

    if (found == DB_LOCK_DEADLOCK || found == DB_LOCK_NOTGRANTED)
        return -1;
    CHECK(found == 0 || found == DB_NOTFOUND);
    return found == 0;
}
