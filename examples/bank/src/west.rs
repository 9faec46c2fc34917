//! The western accounts, served on tokio.

use ringbus::Result;
use ringbus::tokio::typed::Context;
use ringbus::typed::HandlerResult;
use ringbus_postgres::tokio::Database;

use crate::api::{ADJUST, Entry, LOCK, RECORD, SUM, WEST};

#[tokio::main(flavor = "current_thread")]
pub async fn run() -> Result<()> {
    let database = Database::from_env("BANK_WEST").await?;
    let (endpoint, for_book) = (ringbus::tokio::connect().await?, database.clone());
    endpoint.serve(WEST.book, move |entry, request| book(for_book.clone(), entry, request)).await?;
    endpoint.serve(WEST.total, move |(), request| total(database.clone(), request)).await?;
    endpoint.run().await
}

async fn book(database: Database, entry: Entry, request: Context) -> HandlerResult<()> {
    let mut session = database.session(request.transaction()).await?;
    session.execute(ADJUST, &[&entry.account, &entry.cents]).await?;
    session.execute(RECORD, &[&entry.transfer, &entry.account, &entry.cents]).await?;
    Ok(())
}

async fn total(database: Database, request: Context) -> HandlerResult<i64> {
    let mut session = database.session(request.transaction()).await?;
    session.execute(LOCK, &[]).await?;
    Ok(session.query_one(SUM, &[]).await?.get(0))
}
