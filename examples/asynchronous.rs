//! A thousand calls in flight on one thread, to a handler that waits.

mod support;

use std::time::{Duration, Instant};

use ringbus::tokio::{Endpoint, Request};
use ringbus::{Builder, Result};
use tokio::task::JoinSet;

async fn nap(request: Request) -> Result<()> {
    tokio::time::sleep(Duration::from_millis(100)).await;
    request.reply(request.body())
}

async fn example(bus: &Builder) -> Result<()> {
    let server = Endpoint::connect(bus).await?;
    server.advertise("nap", nap).await?;

    let (client, began, mut calls) =
        (Endpoint::connect(bus).await?, Instant::now(), JoinSet::new());
    for n in 0..1000 {
        let client = client.clone();
        calls.spawn(async move { (n.to_string(), client.call("nap", n.to_string()).await) });
    }
    for (sent, reply) in calls.join_all().await {
        assert_eq!(reply?.body(), &sent);
    }
    println!("a thousand naps of 100 ms took {:.0?}", began.elapsed());
    Ok(())
}

fn main() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    support::on_private_bus(|bus| runtime.block_on(example(bus)))
}
