//! What `call`, `post`, `enqueue`, `listen` and `serve` offer to scripts.

use std::collections::HashMap;
use std::io::Write;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use ringbus::queue::Queue;
use ringbus::{Message, Subscribe};
use serde_json::{Value, json};

use crate::clients::{listen, serve};
use crate::host::{BRIEF, Host, LONG, RINGBUS, Running, run_with, stderr, wait_until};
use crate::observe::wait_for_text;

const QUEUE: &str = "[queues.q]\npath = 'q.db'\n";

fn variables(printed: &str) -> HashMap<&str, &str> {
    printed.lines().filter_map(|line| line.split_once('=')).collect()
}

#[test]
fn listen_prints_json_with_what_post_was_given() {
    let host = Host::up("");
    let mut listener = listen(&host, "events", &["a.*", "--json", "--count=3"]);
    let post =
        ["post", "a.b", "-q", "--header", "Tenant=a=b é", "-H", "empty=", "--label", "STRING"];
    let output = run_with(host.command(&post), "two\nlines \x1b\u{9b}\u{202e}".as_bytes());
    assert!(output.status.success() && output.stderr.is_empty(), "{}", stderr(&output));
    let poster = host.connect();
    wait_for_text(&host, "events", "Tenant");
    poster.post("a.c", Message::new(b"\xff\0").code(-7)).unwrap();
    poster.post("a.d", "").unwrap();
    assert!(listener.wait().success());

    let printed = host.read("events");
    assert!(!printed.contains(['\x1b', '\u{9b}', '\u{202e}']), "{printed:?}");
    let lines: Vec<Value> =
        printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let expected = [
        json!({"event": "a.b", "headers": {"Tenant": "a=b é", "empty": ""}, "label": "STRING", "code": 0,
               "body": "two\nlines \x1b\u{9b}\u{202e}"}),
        json!({"event": "a.c", "headers": {}, "label": "", "code": -7, "body_base64": "/wA="}),
        json!({"event": "a.d", "headers": {}, "label": "", "code": 0, "body": ""}),
    ];
    assert_eq!(lines, expected);
}

#[test]
fn a_bad_header_is_refused_before_the_bus_is_looked_for() {
    let (host, large) = (Host::new(""), format!("a={}", "v".repeat(9000)));
    for command in ["call", "post", "enqueue"] {
        for (header, code, why) in [
            ("a: b", 2, "NAME=VALUE"),
            ("a b=c", 2, "only ASCII letters"),
            ("a=b\r\nc: d", 2, "control character"),
            ("ringbus-x=1", 2, "reserved"),
            (&large, 6, "the most is 8192"),
        ] {
            let said = host.refusal(&[command, "x", "--header", header], code);
            assert!(said.contains(why), "{said}");
        }
    }
}

#[test]
fn each_line_is_posted_as_it_arrives() {
    let host = Host::up("");
    let subscriber = host.connect();
    let subscription = subscriber.subscribe("log").unwrap();
    let mut command = host.command(&["post", "log", "--lines", "-H", "a=1"]);
    command.stdin(Stdio::piped());
    let mut poster = Running::start(&host, "post", command);
    let mut input = poster.0.stdin.take();
    for (written, body) in
        [(&b"one\ntw"[..], &b"one"[..]), (b"o\r\n", b"two\r"), (b"\n\xff", b""), (b"", b"\xff")]
    {
        // The last line ends with the input.
        input = input.filter(|_| !written.is_empty());
        input.iter_mut().for_each(|input| input.write_all(written).unwrap());
        let event = subscriber.receive_timeout(subscription, LONG).unwrap().unwrap().into_body();
        assert_eq!((&*event, event.header("a")), (body, Some("1")));
    }
    assert!(poster.wait().success());
    assert_eq!(host.read("post.err"), "ringbus: posted 4 events\n");
    let unheard = run_with(host.command(&["post", "other", "--lines"]), b"a\n");
    assert!(stderr(&unheard).contains("1 event, of which 1 reached no subscriber"));
}

#[test]
fn lines_are_enqueued_with_their_ids_until_one_is_too_long() {
    let host = Host::up(&format!("[limits]\nmax_message = 4096\n{QUEUE}"));
    let (most, arguments) =
        ("x".repeat(4096), ["enqueue", "q", "--lines", "--print-id", "-H", "a=1", "--label=l"]);
    let output =
        run_with(host.command(&arguments), format!("one\n{most}\n{most}x\nlast\n").as_bytes());
    assert_eq!(output.status.code(), Some(6));
    assert!(stderr(&output).contains("line 3: the body is too large"), "{}", stderr(&output));

    let (endpoint, mut ids) = (host.connect(), String::new());
    let queue = Queue::new(&endpoint, "q");
    for line in ["one", &most] {
        let held = queue.try_dequeue().unwrap().unwrap();
        assert!(held.body() == line);
        assert_eq!((held.body().label(), held.body().header("a")), ("l", Some("1")));
        ids += &format!("{}\n", held.envelope().id);
        held.acknowledge().unwrap();
    }
    assert!(queue.try_dequeue().unwrap().is_none());
    assert_eq!(output.stdout, ids.as_bytes());
    assert_eq!(run_with(host.command(&["enqueue", "q"]), b"quiet").stdout, b"");
}

#[test]
fn listen_ends_at_its_timeout_and_fails_if_too_few_events_came() {
    let host = Host::up("");
    assert!(host.refusal(&["listen", "a", "--timeout=20ms"], 4).contains("no event came"));
    // Events never stop coming, and it ends all the same.
    let poster = host.connect();
    for (count, code) in [(&[][..], 0), (&["--count=1000000000"], 4), (&["--count=1"], 0)] {
        let mut listener = listen(&host, "events", &[&["a", "--timeout=2s"], count].concat());
        wait_until(|| {
            (0..100).for_each(|_| _ = poster.try_post("a", "x"));
            listener.0.try_wait().unwrap().is_some()
        });
        assert_eq!(listener.wait().code(), Some(code), "{}", host.read("events.err"));
        assert!(host.read("events").starts_with("x\n"));
    }
}

#[test]
fn a_served_command_is_told_of_its_request_and_no_header_sets_another_variable() {
    let host = Host::up("");
    let mut command = host.command(&["serve", "work", "--", "/usr/bin/env"]);
    command.env_clear().env("RINGBUS_DIR", host.path("bus")).env("PATH", "/kept");
    command.envs([("RINGBUS_HEADER_STALE", "1"), ("RINGBUS_EVENT", "stale")]);
    let _server = Running::start(&host, "serve", command);
    wait_for_text(&host, "serve.err", "serving");

    let client = host.connect();
    let headers = [("x-user", "real"), ("x_user", "forged"), ("PATH", "/bad"), ("a.b", "$(c) d=e")];
    let request = Message::default().id(7).label("with a \0").headers(headers);
    let printed = client.call("work", request).unwrap().body().to_text().unwrap();
    let (uid, gid) = (nix::unistd::geteuid().to_string(), nix::unistd::getegid().to_string());
    let (id, pid, bus) =
        (client.id().to_string(), std::process::id().to_string(), host.path("bus"));
    let expected = HashMap::from([
        ("PATH", "/kept"),
        ("RINGBUS_DIR", bus.to_str().unwrap()),
        ("RINGBUS_CALLER_ID", &id),
        ("RINGBUS_CALLER_UID", &uid),
        ("RINGBUS_CALLER_GID", &gid),
        ("RINGBUS_CALLER_PID", &pid),
        ("RINGBUS_MESSAGE_ID", "7"),
        ("RINGBUS_HEADER_X_USER", "real"),
        ("RINGBUS_HEADER_PATH", "/bad"),
        ("RINGBUS_HEADER_A_B", "$(c) d=e"),
    ]);
    assert_eq!(variables(&printed), expected);

    let printed = host.run(&["call", "work", "-H", "Tenant=acme", "--label", "l"]).stdout;
    let printed = String::from_utf8(printed).unwrap();
    let given = variables(&printed);
    assert_eq!((given["RINGBUS_HEADER_TENANT"], given["RINGBUS_LABEL"]), ("acme", "l"));
}

#[test]
fn a_served_command_is_told_of_an_event_and_of_a_queued_message() {
    let host = Host::up(QUEUE);
    let script =
        r#"echo "$RINGBUS_EVENT/$RINGBUS_MESSAGE_ID/$RINGBUS_FORWARDERS/$RINGBUS_HEADER_A" >&2"#;
    let _server = serve(&host, &["--", "sh", "-c", script]);
    let subscriber = host.connect();
    subscriber.subscribe(Subscribe::to("news.*").deliver_to("work")).unwrap();
    host.order(&["post", "news.today", "-H", "a=1"]);
    wait_for_text(&host, "serve.err", "news.today///1\n");
    let id = host.run(&["enqueue", "q", "--service=work", "--print-id", "-H", "a=2"]).stdout;
    let (id, uid) = (String::from_utf8(id).unwrap(), nix::unistd::geteuid());
    wait_for_text(&host, "serve.err", &format!("\n/{}/{uid}/2\n", id.trim_end()));
}

#[test]
fn a_retained_event_is_marked_and_has_its_headers() {
    let host = Host::up("[retain]\nevents = ['price']\n");
    host.order(&["post", "price", "-H", "venue=x"]);
    let printed = host.run(&["listen", "price", "--retained", "--json", "--count=1"]).stdout;
    let line: Value = serde_json::from_slice(&printed).unwrap();
    assert_eq!((&line["retained"], &line["headers"]), (&json!(true), &json!({"venue": "x"})));
}

#[test]
fn lines_go_on_after_the_supervisor_has_been_replaced() {
    let mut host = Host::up("");
    let mut command = host.command(&["post", "log", "--lines"]);
    command.stdin(Stdio::piped());
    let mut poster = Running::start(&host, "post", command);
    let mut input = poster.0.stdin.take().unwrap();
    for line in ["before", "after"] {
        let mut listener = listen(&host, line, &["log", "--count=1"]);
        writeln!(input, "{line}").unwrap();
        assert!(listener.wait().success());
        assert_eq!(host.read(line), format!("{line}\n"));
        host.crash();
        host.start();
    }
    drop(input);
    assert!(poster.wait().success(), "{}", host.read("post.err"));
}

#[test]
fn a_large_line_arrives_before_the_next_is_written() {
    let host = Host::up(QUEUE);
    let (endpoint, line) = (host.connect(), "x".repeat(1 << 20));
    let subscription = endpoint.subscribe("q").unwrap();
    for sender in ["post", "enqueue"] {
        let mut command = host.command(&[sender, "q", "--lines", "-H", "a=1"]);
        command.stdin(Stdio::piped());
        let mut running = Running::start(&host, sender, command);
        let mut input = running.0.stdin.take().unwrap();
        for _ in 0..3 {
            writeln!(input, "{line}").unwrap();
            if sender == "post" {
                let event = endpoint.receive_timeout(subscription, LONG).unwrap().unwrap();
                assert!(event.body() == line.as_str());
            } else {
                let held = Queue::new(&endpoint, "q").dequeue_timeout(LONG).unwrap().unwrap();
                assert!(held.body() == line.as_str());
                held.acknowledge().unwrap();
                host.order(&["restart", "queue.q"]);
            }
        }
        drop(input);
        assert!(running.wait().success(), "{}", host.read(&format!("{sender}.err")));
    }
}

#[test]
fn listen_with_no_time_prints_the_last_values_and_ends() {
    let host = Host::up("[retain]\nevents = ['price.*']\n");
    for event in ["price.tea", "price.jam"] {
        assert!(run_with(host.command(&["post", event]), event.as_bytes()).status.success());
    }
    for more in [&[][..], &["--lossy"]] {
        let output =
            host.run(&[&["listen", "price.*", "--retained", "--timeout=0s"], more].concat());
        assert!(output.status.success(), "{}", stderr(&output));
        assert_eq!(output.stdout, b"price.tea\nprice.jam\n");
    }
}

#[test]
fn enqueue_says_at_which_line_it_stopped_and_whether_that_is_stored() {
    let host = Host::up(QUEUE);
    let mut command = host.command(&["enqueue", "q", "--print-id"]);
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    let output = command.stdin(Stdio::null()).stdout(full).output().unwrap();
    let endpoint = host.connect();
    let id = Queue::new(&endpoint, "q").try_dequeue().unwrap().unwrap().envelope().id;
    assert!(stderr(&output).ends_with(&format!("is stored as {id}\n")), "{}", stderr(&output));

    host.order(&["scale", "queue.q", "0"]);
    let said = stderr(&run_with(host.command(&["enqueue", "q", "--lines"]), b"one\n"));
    assert!(said.contains("line 1: queue \"q\" is stopped"), "{said}");
}

#[test]
fn enqueue_fails_if_nobody_can_read_the_ids_and_says_what_is_stored() {
    let host = Host::up(QUEUE);
    let mut closed = Command::new("sh");
    closed.args(["-c", r#"exec "$0" enqueue q --print-id >&-"#, RINGBUS]);
    let output = closed.env("RINGBUS_DIR", host.path("bus")).output().unwrap();
    assert_eq!(output.status.code(), Some(6));
    assert!(stderr(&output).contains("no message was stored"), "{}", stderr(&output));

    // A socket that is shut down stays so, even if another test's child has a copy of its reader.
    let (_reader, writer) = UnixStream::pair().unwrap();
    writer.shutdown(Shutdown::Write).unwrap();
    std::fs::write(host.path("lines"), "one\ntwo\n").unwrap();
    let mut unread = host.command(&["enqueue", "q", "--lines", "--print-id"]);
    unread.stdin(std::fs::File::open(host.path("lines")).unwrap()).stdout(OwnedFd::from(writer));
    let output = unread.output().unwrap();
    assert_eq!(output.status.code(), Some(5));
    assert!(stderr(&output).contains("all of the input is stored"), "{}", stderr(&output));
    for line in ["one", "two"] {
        assert_eq!(host.run(&["dequeue", "q", "--timeout=0s"]).stdout, line.as_bytes());
    }
}

#[test]
fn dequeue_prints_json_with_what_enqueue_was_given() {
    let host = Host::up(QUEUE);
    let enqueue = host.command(&["enqueue", "q", "--print-id", "-H", "Tenant=acme", "--label=l"]);
    let id: u64 = serde_json::from_slice(&run_with(enqueue, b"\xff").stdout).unwrap();
    let printed: Value =
        serde_json::from_slice(&host.run(&["dequeue", "q", "--json"]).stdout).unwrap();
    let expected = json!({"id": id, "headers": {"Tenant": "acme"}, "label": "l", "code": 0, "body_base64": "/w=="});
    assert_eq!(printed, expected);
    host.refusal(&["dequeue", "q", "--timeout=0s"], 4);
}

#[test]
fn call_prints_a_reply_or_a_failure_as_json() {
    let host = Host::up("");
    let server = host.connect();
    let answer = |request: &ringbus::Request<'_>| {
        let answer = Message::new("end").header("Cache", "hit").code(7);
        if request.body() == "fail" {
            return request.fail(answer.reason("why"));
        }
        request.send("start ").and_then(|()| request.reply(answer))
    };
    server.advertise("answer", answer).unwrap();
    for (input, code, reason, body) in [("", 0, None, "start end"), ("fail", 1, Some("why"), "end")]
    {
        let command = host.command(&["call", "answer", "--json"]);
        let caller = std::thread::spawn(move || run_with(command, input.as_bytes()));
        while !caller.is_finished() {
            server.turn_timeout(BRIEF).unwrap();
        }
        let output = caller.join().unwrap();
        assert_eq!(output.status.code(), Some(code));
        let expected = json!({"reason": reason, "headers": {"Cache": "hit"}, "label": "", "code": 7, "body": body});
        assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap(), expected);
    }
}
