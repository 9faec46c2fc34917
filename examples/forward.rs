//! One service passes a request on, now or later, and another answers the first caller.

mod support;

use std::thread;

use ringbus::{Result, Workers};

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let _back = Workers::spawn(bus, 1, |server| {
            server.advertise("length", |request| request.reply(request.body().len().to_string()))
        })?;
        let _front = Workers::spawn(bus, 1, |server| {
            server.advertise("trim", |request| {
                request.forward("length", request.body().trim_ascii())
            })?;
            server.advertise("fetch", |request| {
                let token = request.defer()?;
                thread::spawn(move || token.forward("trim", " fetched from afar "));
                Ok(())
            })
        })?;

        let client = bus.connect()?;
        assert_eq!(client.call("trim", "  four  ")?.body(), "4");
        let reply = client.call("fetch", "")?;
        assert_eq!(reply.body(), "17");
        println!("{:?}", reply.body());
        Ok(())
    })
}
