//! Ships the orders in the queue, and announces each.

use ringbus::queue::Queue;
use ringbus::{ErrorKind, Result};

use crate::Order;

pub fn run() -> Result<()> {
    let endpoint = ringbus::connect()?;
    let orders = Queue::new(&endpoint, "orders");
    loop {
        let held = match orders.dequeue() {
            // On a restart or `down`, with the last order finished.
            Err(error) if error.kind() == ErrorKind::Stopping => return Ok(()),
            held => held?,
        };
        let Ok(Order { count, item }) = held.body().decode() else {
            // After `max_tries` it is a dead letter, and out of the way.
            held.fail("it is not an order")?;
            continue;
        };
        let number = held.envelope().id;
        endpoint.post("order.shipped", format!("order {number}: {count} {item}"))?;
        // Last, so that a crash repeats the order instead of losing it. Its number shows a repeat.
        held.acknowledge()?;
    }
}
