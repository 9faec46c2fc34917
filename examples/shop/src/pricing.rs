//! Prices orders, on a pool of threads.

use ringbus::{Builder, Error, ErrorKind, Result, Workers};

use crate::Order;

pub fn run() -> Result<()> {
    Workers::spawn(&Builder::new(), 4, |worker| worker.advertise_typed("price", price))?.join()
}

fn price(order: Order) -> Result<u64> {
    let cents = match order.item.as_str() {
        "tea" => 350,
        "scone" => 275,
        other => return Err(Error::new(ErrorKind::Failed, format!("we do not sell {other:?}"))),
    };
    Ok(cents * u64::from(order.count))
}
