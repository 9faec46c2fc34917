//! The demo's worker processes.

use std::io::{self, Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use ringbus::{Builder, Error, ErrorKind, Message, Result};

/// How long a call to "square" takes, so that all the workers are busy when one is killed.
const WORK: Duration = Duration::from_micros(20);

/// A worker, which is killed when this is dropped.
#[derive(Debug)]
pub struct Worker(Child);

impl Worker {
    pub fn start(bus: &Path) -> io::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["demo", "--worker"]).env("RINGBUS_DIR", bus).stdin(Stdio::piped());
        command.spawn().map(Self)
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.0.try_wait(), Ok(None))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub fn work() -> Result<()> {
    let server = Builder::new().name("demo worker").connect()?;
    server.advertise("upper", |request| request.reply(request.body().to_ascii_uppercase()))?;
    server.advertise("countdown", |request| {
        let mut stream = request.stream();
        for left in (1..=request.body().code()).rev() {
            writeln!(stream, "{left}")?;
            stream.flush()?;
            thread::sleep(Duration::from_millis(100));
        }
        writeln!(stream, "lift-off")?;
        stream.finish()
    })?;
    server.advertise("square", |request| {
        let number = request.body()[..].try_into().map(u64::from_le_bytes);
        let number =
            number.map_err(|_| Error::new(ErrorKind::WrongType, "expected eight bytes"))?;
        thread::sleep(WORK);
        request.reply(
            Message::new(&number.wrapping_mul(number).to_le_bytes())
                .code(std::process::id().into()),
        )
    })?;

    // Standard input ends when the demo does, however that happens.
    let stopper = server.stopper();
    thread::spawn(move || {
        _ = io::stdin().read_to_end(&mut Vec::new());
        stopper.stop();
    });
    server.post("worker.ready", "")?;
    server.run()
}
