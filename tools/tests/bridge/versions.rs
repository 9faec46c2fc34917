//! A bridge of this version with one of the released version.

use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use ringbus::{Message, Request};

use crate::events::Listener;
use crate::host::{Host, LONG, RINGBUS, signal};
use crate::nats::{Nats, Process, skip_optional};
use crate::rig::*;

/// The released command: `RINGBUS_TEST_RELEASED`, or where `.ci/build-released` puts it.
fn released() -> Option<PathBuf> {
    let built = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("released/bin/ringbus");
    let found = std::env::var_os("RINGBUS_TEST_RELEASED").map(PathBuf::from);
    let found = found.or(built.is_file().then_some(built));
    if found.is_none() {
        skip_optional("the released command, which .ci/build-released builds");
    }
    found
}

#[test]
fn calls_streams_one_way_requests_and_events_cross_between_versions_in_both_directions() {
    let Some((nats, old)) = Nats::start("").zip(released()) else { return };
    for [exporter, importer] in [[&old, Path::new(RINGBUS)], [Path::new(RINGBUS), &old]] {
        let (near, far, (record, bodies)) = (Host::up(""), Host::up(""), recorder());
        let _instance = serve(&far, "work", move |request: &Request<'_>| {
            if request.is_one_way() {
                return record(request);
            }
            (0..request.body().code()).try_for_each(|_| request.send(&request.body()[..]))?;
            echo(request)
        });
        let start = |program: &Path, host: &Host, way: &str| {
            let mut command = Command::new(program);
            command.args(["bridge", "--nats", &nats.url()]).env("RINGBUS_DIR", host.path("bus"));
            let bridge = Process::spawn(
                command.args([format!("--{way}=work"), format!("--{way}-event=tick")]),
            );
            bridge.wait_for_log("porting ", 2);
            bridge
        };
        let bridges = [start(exporter, &far, "export"), start(importer, &near, "import")];
        let (client, listener) = (near.connect(), Listener::on(&near));
        for (len, pieces) in [(1, 0), (900_000, 0), (500_000, 20)].repeat(3) {
            let request = Message::new(vec![7; len]).code(pieces);
            let reply = client.call_timeout("work", request, LONG).unwrap();
            assert_eq!(reply.body().len(), len * (pieces as usize + 1));
        }
        client.send("work", "one way").unwrap();
        assert_eq!(next(&bodies), "one way");
        far.connect().post("tick", "heard").unwrap();
        assert_eq!(listener.next().body(), "heard");
        for mut bridge in bridges {
            signal(bridge.pid(), Signal::SIGTERM);
            assert!(bridge.wait().success() && !bridge.log().contains("WARN"), "{}", bridge.log());
        }
    }
}
