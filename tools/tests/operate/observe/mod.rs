//! `status`, `top`, `metrics` and `trace`.

mod metrics;
mod status;
mod top;
mod trace;

use std::process::Command;

use ringbus::{Endpoint, Workers};
use serde_json::Value;

use crate::host::{Host, LONG, Running, run_with, skip, stderr, wait_until};

/// Has quotes, a backslash, a brace, wide characters and a right-to-left override.
const ODD: &str = "a\"b\\c} 注文\u{202e}z";

#[track_caller]
pub fn wait_for_text(host: &Host, file: &str, text: &str) {
    wait_until(|| host.read(file).contains(text));
}

#[track_caller]
pub fn output(host: &Host, arguments: &[&str]) -> String {
    let output = host.run(arguments);
    assert!(output.status.success(), "{arguments:?}: {}", stderr(&output));
    String::from_utf8(output.stdout).unwrap()
}

/// Has promtool judge the text.
pub fn lint_metrics(text: &str) {
    if Command::new("promtool").arg("--version").output().is_err() {
        return skip("promtool");
    }
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]);
    let checked = run_with(promtool, text.as_bytes());
    assert!(checked.status.success(), "{}", stderr(&checked));
}

pub fn json(host: &Host) -> Value {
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
