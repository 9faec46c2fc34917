//! A handler keeps a token, and another thread answers later.

mod support;

use std::thread;
use std::time::Duration;

use ringbus::{Result, Workers};

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let _server = Workers::spawn(bus, 1, |server| {
            server.advertise("remind", |request| {
                let (token, note) = (request.defer()?, request.body().clone());
                thread::spawn(move || {
                    thread::sleep(Duration::from_millis(50));
                    if let Err(error) = token.reply(&note) {
                        println!("too late: {error}");
                    }
                });
                Ok(())
            })
        })?;

        let client = bus.connect()?;
        let calls = [client.begin("remind", "tea")?, client.begin("remind", "cake")?];
        for (call, note) in calls.into_iter().zip(["tea", "cake"]) {
            assert_eq!(client.wait(call)?.body(), note);
            println!("reminded of {note}");
        }
        Ok(())
    })
}
