//! A call, a failure, and many calls in flight.

mod support;

use ringbus::{ErrorKind, Message, Result, Workers};

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let _server = Workers::spawn(bus, 1, |server| {
            server.advertise("upper", |request| match request.body().is_ascii() {
                true => request.reply(request.body().to_ascii_uppercase()),
                false => request.fail(Message::default().code(415).reason("only ASCII")),
            })
        })?;

        let client = bus.connect()?;
        assert_eq!(client.call("upper", "hello")?.body(), "HELLO");

        let error = client.call("upper", "héllo").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Failed);
        println!("{error}");

        for word in ["one", "two", "three"] {
            client.begin("upper", word)?;
        }
        for _ in 0..3 {
            let (_call, reply) = client.wait_any()?;
            println!("{:?}", reply?.body());
        }
        Ok(())
    })
}
