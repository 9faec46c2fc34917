//! Many one-way requests for one wake-up check.

mod support;

use std::time::Duration;

use ringbus::{Message, Result, Workers};

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let _server = Workers::spawn(bus, 1, |server| {
            let mut total = 0;
            server.advertise("add", move |request| {
                total += request.body().code();
                request.reply(Message::default().code(total))
            })
        })?;

        let client = bus.connect()?;
        client
            .batch(|| (1..=100).try_for_each(|n| client.send("add", Message::default().code(n))))?;
        client.flush(Duration::from_secs(60))?;
        let total = client.call("add", "")?.code();
        assert_eq!(total, 5050);
        println!("the total is {total}");
        Ok(())
    })
}
