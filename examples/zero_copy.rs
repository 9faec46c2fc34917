//! A large request that is written in shared memory and read there.

mod support;

use ringbus::{Message, Result, Workers};

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let _server = Workers::spawn(bus, 1, |server| {
            server.advertise("brightest", |request| {
                println!("read in place: {}", request.body().is_in_place());
                let brightest = request.body().iter().max().copied().unwrap_or(0);
                request.reply(Message::default().code(brightest.into()))
            })
        })?;

        let client = bus.connect()?;
        let mut image = client.borrow("brightest", 1920 * 1080)?;
        image.fill(40);
        image[1000] = 250;
        assert_eq!(client.call("brightest", image)?.code(), 250);
        Ok(())
    })
}
