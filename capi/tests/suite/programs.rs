//! The C clients, each with the server and the bus that it expects. The checks are in the programs.

use std::fs;
use std::process::Command;

use ringbus::Message;
use ringbus::queue::Queue;
use ringbus::status::ServerState;

use crate::host::{LONG, is_root, run_with};
use crate::kit::Bus;

/// Runs a client against a server that must then leave cleanly, and returns what that printed.
fn pair(config: &str, server: &str, client: &str) -> Option<String> {
    let bus = Bus::up(config)?;
    let server = bus.serve(server, &[], "ready");
    bus.check(client, &[]);
    Some(server.stop())
}

#[test]
fn buffers_and_the_log_need_no_bus() {
    let Some(bus) = Bus::up("") else { return };
    let said = bus.start("clients/buffers", &[]).succeeds();
    assert!(said.ends_with("]: 2 lines\\x0ain \\x1b[1mone\n"), "{said}");
    assert!(said.contains("]: \\xc2\\x9b2J © Û\n"), "{said}");
    let files = fs::read_dir(bus.host.path("")).unwrap().map(|file| file.unwrap().path());
    let logs: Vec<_> = files.filter(|path| path.file_stem().unwrap() == "ULOG").collect();
    assert!(fs::read_to_string(&logs[0]).unwrap().ends_with("]: to the file\n"));
}

#[test]
fn calls_and_replies() {
    pair("[limits]\nwindow = 8\nmax_calls = 16\nmax_message = '2MiB'", "plain", "calls");
}

#[test]
fn the_ways_in_which_a_service_ends() {
    let Some(bus) = Bus::up("") else { return };
    let server = bus.serve("plain", &[], "ready");
    bus.check("services", &[]);
    // The last call met TPEXIT.
    let said = server.exits(1);
    assert!(said.contains("\"MISBEHAVE\": it ended without tpreturn") && said.contains("done\n"));
}

#[test]
fn a_service_that_dies_gives_tpesvcerr() {
    let Some(bus) = Bus::up("") else { return };
    let server = bus.serve("plain", &[], "ready");
    bus.check("services", &["DIE"]);
    server.exits(9);
}

#[test]
fn conversations() {
    let Some(bus) = Bus::up("") else { return };
    let server = bus.serve("talker", &[], "ready");
    bus.check("conversations", &[]);
    server.exits(9);
}

#[test]
fn unsolicited_messages_and_events() {
    pair("[limits]\nnotice_window = 8", "notifier", "unsolicited");
}

#[test]
fn retained_events() {
    let Some(bus) = Bus::up("") else { return };
    bus.check("retained", &["none"]);
    let Some(bus) = Bus::up("[retain]\nevents = ['price.>']") else { return };
    let poster = bus.host.connect();
    poster.wait_for_service(ringbus::retained::wire::SERVICE, LONG).unwrap();
    poster.post("price.tea", Message::new("3").label("STRING")).unwrap();
    bus.check("retained", &[]);
}

#[test]
fn headers() {
    let Some(bus) = Bus::up("[queues.q]\npath = 'q.db'") else { return };
    let server = bus.serve("mirror", &[], "ready");
    bus.check("headers", &[]);
    // A Rust client sees the same.
    let reply = bus.host.connect().call("MIRROR", Message::default().header("From", "é")).unwrap();
    assert_eq!(reply.body().headers().as_str(), "From:é\n");
    server.stop();
}

#[test]
fn tokens_streams_and_the_descriptor() {
    pair("", "native", "native");
}

#[test]
fn the_porting_headers() {
    let Some(said) = pair("[limits]\nmax_message = '1MiB'", "ported", "ported") else { return };
    assert!(said.contains("for the operator") && said.contains("QzdmSendResponse: CPF3CF1"));
}

#[test]
fn durable_queues() {
    let config = "[queues.orders]\npath = 'orders.db'\nmax_messages = 4\nmax_tries = 2\n\
                  retry_delay = '0s'";
    let Some(bus) = Bus::up(config) else { return };
    let endpoint = bus.host.connect();
    let orders = Queue::new(&endpoint, "orders");
    orders.enqueue(Message::new("{}").label("json")).unwrap();
    orders.enqueue("from Rust").unwrap();
    let servers =
        [bus.serve("plain", &[], "ready"), bus.serve("notifier", &["queue"], "UNSUBSCRIBE")];
    bus.check("queues", &[]);
    let last = orders.dequeue().unwrap();
    assert_eq!((last.body().label(), &last.body()[..]), ("STRING", &b"from C"[..]));
    assert!(orders.dead_letters(0).unwrap()[0].failure.as_ref().unwrap().contains("json"));
    servers.into_iter().for_each(|server| _ = server.stop());
}

#[test]
fn a_queue_that_is_absent_or_cannot_write_says_why() {
    let Some(mut bus) = Bus::up("") else { return };
    let (library, mut compiler) = (bus.host.path("failing_disk.so"), Command::new("cc"));
    compiler.args(["-shared", "-fPIC", "-x", "c", "-", "-o"]).arg(&library);
    let source = include_bytes!("../../../tools/tests/operate/queues/failing_disk.c");
    assert!(run_with(compiler, source).status.success());
    bus.host.crash();
    bus.host.configure(
        "[queues.orders]\npath = 'orders.db'\n[queues.idle]\npath = 'idle.db'\n\
         [queues.bad]\npath = 'ringbus.toml'\nmax_restarts = 0",
    );
    let mut command = bus.host.up_command();
    command.env("LD_PRELOAD", library).env("EIO_WHILE", bus.host.path("broken"));
    bus.host.start_with(&mut command);
    bus.host.server(ServerState::Failed);
    bus.host.order(&["scale", "queue.idle", "0"]);
    bus.check("queue_faults", &[]);
}

#[test]
fn what_the_access_rules_forbid_gives_tpeperm() {
    let config = "[queues.secret]\npath = 'secret.db'\n[access]\nconnect = [65534]\n\
                  [[access.rules]]\nname = 'secret'\n\
                  call = []\npost = []\nsubscribe = []\nenqueue = []\ndequeue = []";
    let Some(bus) = Bus::up(config).filter(|_| is_root()) else { return };
    bus.check("denied", &[]);
}

#[test]
fn ringbus_blocktime_sets_the_blocking_timeout_if_it_is_a_positive_number() {
    let Some(bus) = Bus::up("") else { return };
    let timeout = |value, arguments| {
        let mut command = bus.command(&bus.kit.program("clients/blocktime"), arguments);
        bus.spawn(command.env("RINGBUS_BLOCKTIME", value)).succeeds()
    };
    assert_eq!(timeout("1", &["wait"]), "1");
    for value in ["", "0", "-1", "2s"] {
        assert_eq!(timeout(value, &[]), "60", "{value:?}");
    }
}

#[test]
fn a_ucs_server_schedules_calls_back_and_relays() {
    let Some(bus) = Bus::up("") else { return };
    let other = bus.serve("plain", &[], "ready");
    assert_eq!(bus.start("servers/scheduler", &[]).succeeds(), "done\n");
    other.stop();
}

#[test]
fn hot_calls_allocate_nothing() {
    let Some(bus) = Bus::up("") else { return };
    let server = bus.build("buildserver", "server", &["-f", "-DSERVER hot.c", "-s", "HOT"]);
    let client = bus.build("buildclient", "client", &["-f", "hot.c"]);
    let server = bus.spawn(&mut bus.command(&server, &[]));
    bus.wait_for("HOT");
    bus.spawn(&mut bus.command(&client, &[])).succeeds();
    server.stop();
}
