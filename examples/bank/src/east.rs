//! The eastern accounts, served by a pool of threads.

use ringbus::typed::{Context, HandlerResult};
use ringbus::{Builder, Result, Workers};
use ringbus_postgres::Database;

use crate::api::{ADJUST, EAST, Entry, LOCK, RECORD, SUM};

pub fn run() -> Result<()> {
    let database = Database::from_env("BANK_EAST")?;
    let workers = Workers::spawn(&Builder::new(), 4, |worker| {
        let (for_book, for_total) = (database.clone(), database.clone());
        worker.serve(EAST.book, move |entry, request| book(&for_book, entry, request))?;
        worker.serve(EAST.total, move |(), request| total(&for_total, request))
    });
    workers?.join()
}

fn book(database: &Database, entry: Entry, request: Context) -> HandlerResult<()> {
    let mut session = database.session(request.transaction())?;
    session.execute(ADJUST, &[&entry.account, &entry.cents])?;
    session.execute(RECORD, &[&entry.transfer, &entry.account, &entry.cents])?;
    Ok(())
}

fn total(database: &Database, request: Context) -> HandlerResult<i64> {
    let mut session = database.session(request.transaction())?;
    session.execute(LOCK, &[])?;
    Ok(session.query_one(SUM, &[])?.get(0))
}
