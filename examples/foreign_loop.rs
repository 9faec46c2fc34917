//! An endpoint in a poll loop that knows nothing of ringbus but one descriptor.

mod support;

use std::sync::mpsc;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ringbus::{Result, Workers};

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let _server = Workers::spawn(bus, 1, |server| {
            server.advertise("echo", |request| request.reply(request.body()))
        })?;

        let client = bus.connect()?;
        let (report, reported) = mpsc::channel();
        client.on_reply(client.begin("echo", "hello")?, move |_, reply| _ = report.send(reply))?;

        let mut descriptors = [PollFd::new(client.descriptor()?, PollFlags::POLLIN)];
        let reply = loop {
            poll(&mut descriptors, PollTimeout::NONE).map_err(std::io::Error::from)?;
            client.try_turn()?;
            if let Ok(reply) = reported.try_recv() {
                break reply?;
            }
        };
        assert_eq!(reply.body(), "hello");
        println!("{:?}", reply.body());
        Ok(())
    })
}
