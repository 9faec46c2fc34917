//! A slow service on a pool of threads.

mod support;

use std::thread;
use std::time::{Duration, Instant};

use ringbus::{Result, Workers};

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let _pool = Workers::spawn(bus, 4, |server| {
            server.advertise("nap", |request| {
                thread::sleep(Duration::from_millis(100));
                request.reply("rested")
            })
        })?;

        let (client, began) = (bus.connect()?, Instant::now());
        let calls: Vec<_> = (0..8).map(|_| client.begin("nap", "")).collect::<Result<_>>()?;
        for call in calls {
            assert_eq!(client.wait(call)?.body(), "rested");
        }
        println!("eight naps of 100 ms took {:.0?}", began.elapsed());
        Ok(())
    })
}
