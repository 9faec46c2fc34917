/* The store in PostgreSQL, through libpq. A failure to put is ignored, as a careless service would. */
#include <ringbus/postgres.h>

#include "check.h"
#include "store.h"

static PGresult *run(const char *sql, const char *key)
{
    return PQexecParams(ringbus_postgres_connection(), sql, 1, NULL, &key, NULL, NULL, 0);
}

void store_put(const char *key)
{
    PQclear(run("INSERT INTO keys VALUES ($1)", key));
}

int store_has(const char *key)
{
    PGresult *result = run("SELECT FROM keys WHERE key = $1", key);
    int found = PQntuples(result);

    CHECK(PQresultStatus(result) == PGRES_TUPLES_OK);
    PQclear(result);
    return found;
}
