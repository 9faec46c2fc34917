//! A reply that is sent from several slices, and received into the caller's own buffer.

mod support;

use ringbus::{Message, Result, Workers};

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let _server = Workers::spawn(bus, 1, |server| {
            server.advertise("greet", |request| {
                request.reply(Message::gather(&[b"Hello, ", request.body(), b"!"]))
            })
        })?;

        let reply = bus.connect()?.call("greet", "world")?;
        let mut buffer = vec![0; 8];
        let len = reply.body().copy_to(&mut buffer);
        if len > buffer.len() {
            println!("{} bytes are too few for {len}", buffer.len());
            buffer.resize(len, 0);
            reply.body().copy_to(&mut buffer);
        }
        assert_eq!(buffer, b"Hello, world!");
        Ok(())
    })
}
