//! A server that owns its main loop, and answers calls with what comes from a socket.

mod support;

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;

use ringbus::{Interest, Result};

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let (mut sensor, mut device) = UnixStream::pair()?;
        let server = bus.connect()?;
        let (defer, deferred) = mpsc::channel();
        server.advertise("reading", move |request| {
            request.defer().map(|token| _ = defer.send(token))
        })?;
        server.watch(&sensor, Interest::Read)?;

        let (client, stopper) = (bus.connect()?, server.stopper());
        let client = thread::spawn(move || {
            let reading = client.begin("reading", "").and_then(|call| {
                device.write_all(&[21])?;
                client.wait(call)
            });
            stopper.stop();
            reading.map(|reading| (reading, device))
        });

        let (mut readings, mut waiting) = (VecDeque::new(), VecDeque::new());
        loop {
            let turn = server.turn()?;
            if turn.is_stopping() {
                break;
            }
            if !turn.ready().is_empty() {
                let mut reading = [0];
                sensor.read_exact(&mut reading)?;
                readings.push_back(reading);
            }
            waiting.extend(deferred.try_iter());
            let count = readings.len().min(waiting.len());
            for (token, reading) in waiting.drain(..count).zip(readings.drain(..count)) {
                token.reply(&reading)?;
            }
        }
        let (reading, _device) = client.join().expect("the client does not panic")?;
        assert_eq!(reading.body(), &[21]);
        println!("it is {} degrees", reading.body()[0]);
        Ok(())
    })
}
