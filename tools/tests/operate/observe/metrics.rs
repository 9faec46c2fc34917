//! `ringbus metrics`, and the listener.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use nix::sys::signal::Signal;

use super::{ODD, Running, call, lint_metrics, output, serve, wait_for_text};
use crate::host::{ECHO, Host, LONG, signal, wait_for, wait_until};

const SCRAPE: &str = "GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n";

fn value(host: &Host, series: &str) -> Option<u64> {
    let text = output(host, &["metrics"]);
    text.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok())
}

/// The address that `file` last announced.
fn address(host: &Host, file: &str) -> String {
    wait_for(|| Some(host.read(file).rsplit_once("http://")?.1.split_once("/metrics")?.0.into()))
}

fn ask(address: &str, request: &str) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(LONG)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn promtool_accepts_the_metrics_of_a_bus_with_odd_names() {
    let host = Host::up(ECHO);
    let (_odd, caller) = (serve(&host, ODD), host.connect());
    caller.subscribe(ODD).unwrap();
    call(&caller, ODD, 2);
    let text = output(&host, &["metrics"]);
    let label = "service=\"a\\\"b\\\\c} 注文\u{202e}z\"";
    assert!(text.contains(&format!("\nringbus_service_calls_total{{{label}}} 2\n")), "{text}");
    lint_metrics(&text);
}

#[test]
fn a_counter_keeps_the_calls_of_instances_that_left_or_were_killed_between_scrapes() {
    let calls = |host: &Host| value(host, "ringbus_service_calls_total{service=\"echo\"}");
    let host = Host::up(ECHO);
    let caller = host.connect();
    call(&caller, "echo", 5);
    host.order(&["restart", "app"]);
    call(&caller, "echo", 7);
    let killed = host.pids()[0];
    signal(killed, Signal::SIGKILL);
    wait_until(|| host.pids() != [killed]);
    call(&caller, "echo", 1);
    assert_eq!(calls(&host), Some(13));
}

#[test]
fn under_a_new_supervisor_a_counter_begins_at_zero() {
    let calls = |host: &Host| value(host, "ringbus_service_calls_total{service=\"work\"}");
    let mut host = Host::up("");
    let (_work, caller) = (serve(&host, "work"), host.connect());
    call(&caller, "work", 5);
    host.crash();
    host.start();
    assert_eq!(wait_for(|| calls(&host)), 0);
    call(&caller, "work", 2);
    assert_eq!(calls(&host), Some(2));
}

#[test]
fn the_listener_answers_past_slow_clients_bad_requests_and_a_lost_supervisor() {
    let mut host = Host::up("");
    let command = host.command(&["metrics", "--listen", "127.0.0.1:0"]);
    let _listener = Running::start(&host, "out", command);
    let address = address(&host, "out.err");
    let _slow: Vec<_> = (0..100)
        .map(|_| {
            let mut stream = TcpStream::connect(&address).unwrap();
            stream.write_all(b"GET /met").unwrap();
            stream
        })
        .collect();
    let _work = serve(&host, "work");
    let answer = ask(&address, SCRAPE);
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with("HTTP/1.1 200 ") && head.contains(&format!(": {}\r", body.len())));
    assert!(body.contains("ringbus_service_instances{service=\"work\"} 1\n"));
    assert!(ask(&address, &SCRAPE.replace("GET", "HEAD")).ends_with("close\r\n\r\n"));
    for (request, code) in [
        (SCRAPE.replace("/metrics", "/"), 404),
        (SCRAPE.replace("GET", "POST"), 405),
        (SCRAPE.replace("localhost", &"x".repeat(20_000)), 400),
        ("\0\n".into(), 400),
    ] {
        assert!(ask(&address, &request).starts_with(&format!("HTTP/1.1 {code} ")));
    }
    host.crash();
    assert!(ask(&address, SCRAPE).starts_with("HTTP/1.1 503 "));
    host.start();
    assert!(ask(&address, SCRAPE).starts_with("HTTP/1.1 200 "));
}

#[test]
fn a_reload_opens_and_closes_the_supervisors_listener_unless_its_address_is_taken() {
    let listen = |host: &Host, at: &str| host.configure(&format!("[metrics]\nlisten = '{at}'"));
    let host = Host::up("");
    wait_for_text(&host, "log", "the bus is up");
    assert!(!host.read("log").contains("metrics"));
    listen(&host, "127.0.0.1:0");
    host.order(&["reload"]);
    let address = address(&host, "log");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    listen(&host, &taken.local_addr().unwrap().to_string());
    assert!(host.refusal(&["reload"], 2).contains("cannot serve metrics at 127.0.0.1:"));
    assert!(ask(&address, SCRAPE).starts_with("HTTP/1.1 200 "));
    host.configure("");
    host.order(&["reload"]);
    wait_until(|| TcpListener::bind(&address).is_ok());
}

#[test]
fn the_metrics_of_a_bridge_pass_promtool() {
    // A server that hangs up on everyone.
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("nats://{}", server.local_addr().unwrap());
    std::thread::spawn(move || server.incoming().for_each(drop));
    let host = Host::up(&format!("[bridge]\nnats = '{url}'\nimport = ['{ODD}']"));
    let text = crate::host::wait_for(|| {
        Some(output(&host, &["metrics"])).filter(|text| text.contains("bridge_route_up{"))
    });
    assert!(text.contains("ringbus_bridges{state=\"disconnected\"} 1"), "{text}");
    lint_metrics(&text);
}
