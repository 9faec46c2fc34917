//! A service that keeps state for as long as a conversation lasts.

mod support;

use ringbus::{Piece, Result, Workers};

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let _server = Workers::spawn(bus, 1, |server| {
            server.advertise("basket", |request| {
                let mut items = Vec::new();
                // An abort or the caller's death is an error here, so no order is placed.
                while let Piece::Data(item) = request.receive()? {
                    items.push(String::from_utf8_lossy(&item).into_owned());
                    request.send(format!("{} in the basket", items.len()))?;
                }
                request.reply(format!("ordered {}", items.join(" and ")))
            })
        })?;

        let client = bus.connect()?;
        let basket = client.converse("basket", "")?;
        for item in ["bread", "milk"] {
            basket.send(item)?;
            println!("{:?}", basket.receive()?);
        }
        assert_eq!(basket.finish()?.body(), "ordered bread and milk");
        Ok(())
    })
}
