//! `status`, `top`, `metrics` and `trace`.

mod metrics;
mod status;
mod top;
mod trace;

use std::fs::File;
use std::process::{Child, Command, ExitStatus};

use nix::sys::signal::Signal;
use ringbus::{Endpoint, Workers};
use serde_json::Value;

use crate::host::{Host, LONG, signal, stderr, wait_for, wait_until};

/// Has quotes, a backslash, a brace, wide characters and a right-to-left override.
const ODD: &str = "a\"b\\c} 注文\u{202e}z";

/// A command in the background, which is killed if it outlives this.
struct Running(Child);

impl Running {
    /// Its output goes to the file `name`, and its diagnostics to `name.err`.
    fn start(host: &Host, name: &str, mut command: Command) -> Self {
        let file = |name: &str| File::create(host.path(name)).unwrap();
        Self(command.stdout(file(name)).stderr(file(&format!("{name}.err"))).spawn().unwrap())
    }

    fn wait(&mut self) -> ExitStatus {
        wait_for(|| self.0.try_wait().unwrap())
    }

    fn end(&mut self, by: Signal) -> ExitStatus {
        signal(self.0.id(), by);
        self.wait()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[track_caller]
fn wait_for_text(host: &Host, file: &str, text: &str) {
    wait_until(|| host.read(file).contains(text));
}

#[track_caller]
fn output(host: &Host, arguments: &[&str]) -> String {
    let output = host.run(arguments);
    assert!(output.status.success(), "{arguments:?}: {}", stderr(&output));
    String::from_utf8(output.stdout).unwrap()
}

fn json(host: &Host) -> Value {
    serde_json::from_str(&output(host, &["status", "--json"])).unwrap()
}

/// An instance that ends each call as its body says, and otherwise echoes.
fn serve(host: &Host, name: &str) -> Workers {
    let spawned = Workers::spawn(&host.builder().name(name), 1, |endpoint| {
        endpoint.advertise(name, |request| match &request.body()[..] {
            b"fail" => request.fail("no"),
            b"drop" => Ok(()),
            b"pass" => request.forward("echo", "on"),
            b"defer" => {
                let token = request.defer()?;
                std::thread::spawn(move || {
                    std::thread::sleep(crate::host::BRIEF);
                    token.reply("much later")
                });
                Ok(())
            }
            body => request.reply(body),
        })
    });
    spawned.unwrap()
}

fn call(caller: &Endpoint, service: &str, times: usize) {
    (0..times).for_each(|_| _ = caller.call_timeout(service, "hi", LONG).unwrap());
}
