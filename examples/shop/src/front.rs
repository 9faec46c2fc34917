//! Takes orders, any number at once, on tokio.

use ringbus::tokio::{Endpoint, Queue, Request};
use ringbus::{Message, Result};

use crate::Order;

#[tokio::main(flavor = "current_thread")]
pub async fn run() -> Result<()> {
    let endpoint = ringbus::tokio::connect().await?;
    let client = endpoint.clone();
    endpoint.advertise("order", move |request| take_order(client.clone(), request)).await?;
    endpoint.run().await
}

async fn take_order(endpoint: Endpoint, request: Request) -> Result<()> {
    let Some(order) = parse(&request.body().to_text()?) else {
        return request.fail(Message::default().reason("write a count and an item, as in: 2 tea"));
    };
    let cents: u64 = match endpoint.call_typed("price", &order).await {
        Ok(cents) => cents,
        Err(error) => match error.reply().and_then(|failure| failure.reason()) {
            Some(reason) => return request.fail(Message::default().reason(reason)),
            // Nothing is stored yet, so the customer may be told what became of that call.
            None => return request.reject(&error),
        },
    };
    // The customer gets a number only once the order is on disk.
    let number = Queue::new(&endpoint, "orders").enqueue(Message::encode(&order)?).await?;
    request.reply(format!("order {number} costs {cents} cents"))
}

fn parse(text: &str) -> Option<Order> {
    let (count, item) = text.trim().split_once(' ')?;
    Some(Order { count: count.parse().ok().filter(|&count| count > 0)?, item: item.into() })
}
