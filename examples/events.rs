//! Events go to a subscriber by pattern, and to a service by subscription.

mod support;

use ringbus::{Result, Subscribe, Workers};

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let _audit = Workers::spawn(bus, 1, |server| {
            server.advertise("audit", |request| {
                println!("audited {:?}", request.event());
                Ok(())
            })?;
            server.subscribe(Subscribe::to("price.>").deliver_to("audit")).map(drop)
        })?;
        let screen = bus.connect()?;
        let prices = screen.subscribe(Subscribe::to("price.*.eur").lossy())?;

        let poster = bus.connect()?;
        assert_eq!(poster.post("price.gold.eur", "61.20")?.reached(), 2);
        assert_eq!(poster.post("price.gold.usd", "66.75")?.reached(), 1);

        let event = screen.receive(prices)?;
        println!(
            "{:?} is {:?}, and {} were dropped",
            event.event(),
            event.body(),
            screen.dropped(prices)?
        );
        Ok(())
    })
}
