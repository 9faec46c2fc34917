//! `ringbus status`.

use serde_json::json;
use unicode_width::UnicodeWidthStr;

use super::{ODD, call, json, output, serve};
use crate::host::{ECHO, Host, LONG, wait_for, wait_until};

#[test]
fn the_json_counts_instances_subscribers_calls_and_failures() {
    let host = Host::up("");
    let (_instances, caller) = ([serve(&host, "work"), serve(&host, "work")], host.connect());
    caller.subscribe("news.*").unwrap();
    call(&caller, "work", 3);
    caller.call_timeout("work", "fail", LONG).unwrap_err();
    let status = wait_for(|| Some(json(&host)).filter(|it| it["services"][0]["failures"] == 1));
    let (service, event) = (&status["services"][0], &status["events"][0]);
    assert_eq!(
        json!([service["name"], service["instances"], service["calls"]]),
        json!(["work", 2, 4])
    );
    assert_eq!(json!([event["name"], event["subscribers"]]), json!(["news.*", 1]));
    assert!(status["clients"][2]["memory_bytes"].as_u64() > Some(0));
}

#[test]
fn it_shows_who_is_holding_up_whom() {
    let host = Host::up("[limits]\nwindow = 2");
    let idle = host.builder().name("sloth").connect().unwrap();
    idle.advertise("slow", |request| request.reply("")).unwrap();
    let caller = host.builder().name("eager");
    let sending = std::thread::spawn(move || {
        let caller = caller.connect().unwrap();
        (0..3).for_each(|_| caller.send_timeout("slow", "", LONG).unwrap());
    });
    wait_until(|| json(&host)["waits"][0]["name"] == "slow");
    // A status is not read in one instant, so only the next is sure to have all that led to the wait.
    let status = json(&host);
    assert_eq!(status["waits"][0]["laggard"], idle.id().to_string());
    assert_eq!(status["services"][0]["queued"], 2);
    let (text, pid) = (output(&host, &["status"]), std::process::id());
    assert!(
        text.contains(&format!("eager (pid {pid})  sloth (pid {pid})  requests for slow")),
        "{text}"
    );
    wait_until(|| idle.try_turn().is_ok() && sending.is_finished());
    sending.join().unwrap();
}

#[test]
fn names_stay_text_in_tables_json_and_the_log() {
    let host = Host::up(ECHO);
    let _odd = serve(&host, ODD);
    host.pids();
    wait_until(|| host.status().services.len() == 2);
    host.order(&["pause", ODD]);
    host.wait_for_log(r#"c} 注文\u{202e}z" paused"#);
    let text = output(&host, &["status"]);
    assert!(text.contains(r#"a"b\\c} 注文\u{202e}z  paused"#), "{text}");
    let services = text.lines().skip_while(|&line| line != "Services").skip(1).take(3);
    let widths: Vec<_> = services.map(UnicodeWidthStr::width).collect();
    assert_eq!(widths, [widths[0]; 3], "{text}");
    assert_eq!(json(&host)["services"][0]["name"], ODD);
    let refusal = host.refusal(&["trace", "\x1b[2J"], 2);
    for shown in [text, output(&host, &["status", "--json"]), host.read("log"), refusal] {
        assert!(!shown.contains(['\u{202e}', '\x1b']), "{shown}");
    }
}

#[test]
fn every_command_exits_with_3_without_a_supervisor() {
    let host = Host::new("");
    for command in [&["status"][..], &["top"], &["metrics"], &["trace", "echo"]] {
        assert!(host.refusal(command, 3).contains("ringbus up"));
    }
}
