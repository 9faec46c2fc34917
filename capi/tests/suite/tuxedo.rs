//! Tuxedo's queues and events, the vendors' ways of linking, and COBOL.

use std::fs;
use std::process::Command;

use ringbus::Message;
use ringbus::queue::Queue;

use crate::host::{LONG, is_root};
use crate::kit::{Bus, CAPI, Process, has, run};

const QUEUES: &str = "[queues.work]\npath = 'work.db'\n[queues.other]\npath = 'other.db'\n\
                      [queues.small]\npath = 'small.db'\nmax_messages = 1";

/// Posts an event, and waits for the queue that it must reach.
fn reaches(bus: &Bus, event: &str, queue: &str) {
    let endpoint = bus.host.connect();
    endpoint.post(event, Message::new(event).label("STRING")).unwrap();
    let held = Queue::new(&endpoint, queue).dequeue_timeout(LONG).unwrap().unwrap();
    assert_eq!(held.body(), event);
    held.acknowledge().unwrap();
}

fn broker(bus: &Bus) -> Process {
    let mut command = Command::new(bus.kit.vendor().join("bin/TMUSREVT"));
    let broker = bus.spawn(command.env("RINGBUS_DIR", bus.host.path("bus")));
    bus.wait_for("TMUSREVT");
    broker
}

#[test]
fn tpenqueue_and_tpdequeue() {
    let Some(bus) = Bus::up(QUEUES) else { return };
    bus.check("slash_q", &[]);
}

#[test]
fn subscriptions_without_a_broker_end_with_their_makers() {
    let Some(bus) = Bus::up(QUEUES) else { return };
    let server = bus.serve("keeper", &[], "KEEP");
    bus.check("subscriber", &[]);
    reaches(&bus, "KEEP_THIS", "work");
    // It was built without -t.
    assert!(!server.stop().contains("tpsvrthr"));
}

#[test]
fn the_broker_keeps_subscriptions_after_their_makers() {
    let Some(bus) = Bus::up(QUEUES) else { return };
    let _broker = broker(&bus);
    let server = bus.serve("keeper", &[], "KEEP");
    bus.check("subscriber", &[]);
    reaches(&bus, "KEEP_THIS", "work");
    server.stop();
    reaches(&bus, "today", "other");
}

#[test]
fn the_broker_is_no_way_round_the_access_rules() {
    let rules = "[queues.secret]\npath = 'secret.db'\n[access]\nconnect = [65534]\n\
                 [[access.rules]]\nname = 'secret'\ncall = []\nenqueue = []\nsubscribe = []";
    let Some(bus) = Bus::up(&format!("{QUEUES}\n{rules}")).filter(|_| is_root()) else { return };
    let _broker = broker(&bus);
    bus.check("guest", &[]);
    // One poster's events keep their order, so the second shows that the first was withheld.
    let poster = bus.host.connect();
    ["secret", "public"].iter().for_each(|event| _ = poster.post(event, *event).unwrap());
    let first = Queue::new(&poster, "work").dequeue_timeout(LONG).unwrap().unwrap();
    assert_eq!(first.body(), "public");
}

#[test]
fn a_threaded_server_starts_and_ends_its_thread() {
    let Some(bus) = Bus::up("") else { return };
    let flags = ["-t", "-r", "NONE", "-s", "KEEP", "-f", "servers/keeper.c", "-l", "-ltux -lfml32"];
    let server =
        bus.spawn(&mut bus.command(&bus.build("buildserver", "server", &flags), &["--", "a"]));
    bus.wait_for("KEEP");
    let said = server.stop();
    let lines: Vec<_> =
        said.lines().filter_map(|line| line.split(" kept[").nth(1)?.split("]: ").nth(1)).collect();
    assert_eq!(lines, ["tpsvrinit 1 0", "tpsvrthrinit a", "tpsvrthrdone", "tpsvrdone"], "{said}");
}

#[test]
fn programs_link_with_the_vendors_names() {
    let Some(bus) = Bus::up("") else { return };
    let table = "#include <usrinc/atmi.h>\n#include <usrinc/svct.h>\nvoid first(TPSVCINFO *);\n\
                 _svc_t _svc_tab[] = {{\"FIRST\", first, 0}};\nint _svc_tab_size = 1;\n";
    fs::write(bus.host.path("svctab.c"), table).unwrap();
    let script = r#"set -e; . "$0/tux.env"
        cc -DCLIENT -o client "$1" -I"$TUXDIR/include" -L"$TUXDIR/lib" -ltux -lbuft -lfml -lfml32 -lengine
        cc -o server "$1" svctab.c "$0/lib/sdl.o" -I"$0" -I"$0/include" -L"$0/lib64" -lsvr -lnodb
        echo 'int _tmax_main(int, char **); int main(int n, char **v) { return _tmax_main(n, v); }' >>svctab.c
        cc -o newer "$1" svctab.c -I"$0" -I"$0/include" -L"$0/lib" -lsvr -lutrace -lgpnet
        for server in server newer; do
            ./$server & until ./client FIRST | grep 'first as FIRST'; do kill -0 $!; done; kill $!; wait $!
        done"#;
    let mut shell = Command::new("sh");
    shell.args(["-c", script]).arg(bus.kit.vendor()).arg(format!("{CAPI}/tests/c/old.c"));
    bus.spawn(shell.current_dir(bus.host.path("")).env("RINGBUS_DIR", bus.host.path("bus")))
        .succeeds();
}

#[test]
fn a_cobol_service_streams_its_reply() {
    let Some(bus) = Bus::up("").filter(|_| has("cobc")) else { return };
    let path = bus.host.path("server");
    run(bus
        .kit
        .tool("buildserver")
        .args(["-C", "-s", "GREET", "-f", "greet.cbl", "-o"])
        .arg(&path));
    // GnuCOBOL's runtime is not for valgrind to judge.
    let server = bus.spawn(Command::new(path).env("RINGBUS_DIR", bus.host.path("bus")));
    bus.wait_for("GREET");
    for _ in 0..2 {
        assert_eq!(bus.host.connect().call("GREET", b"").unwrap().body(), "GOOD DAY\rGOOD");
    }
    server.stop();
}
