//! Queues in `status` and `metrics`.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::*;
use crate::observe::{json, lint_metrics, output};

fn metric(text: &str, name: &str, queue: &str) -> Option<f64> {
    let series = format!("ringbus_queue_{name}{{queue=\"{queue}\"}} ");
    text.lines().find_map(|line| line.strip_prefix(&series)?.parse().ok())
}

#[test]
fn depth_and_age_show_in_the_table_the_json_and_the_metrics() {
    let host = up("max_messages = 4\nmax_tries = 1");
    let endpoint = host.connect();
    for body in ["dead", "held", "c", "d"] {
        queue(&endpoint).enqueue(body).unwrap();
    }
    queue(&endpoint).enqueue("refused").unwrap_err();
    queue(&endpoint).dequeue().unwrap().fail("no").unwrap();
    let held = queue(&endpoint).dequeue().unwrap();

    let least = held.envelope().age().as_secs_f64();
    let (shown, metrics) = (json(&host)["queues"][0].clone(), output(&host, &["metrics"]));
    let ages = least..=held.envelope().age().as_secs_f64();
    let keys = ["name", "error", "depth", "held", "dead", "refused"];
    assert_eq!(json!(keys.map(|key| &shown[key])), json!(["q", null, 3, 1, 1, 1]));
    assert!(ages.contains(&shown["age_seconds"].as_f64().unwrap()), "{shown}");

    let names = ["up", "depth", "held", "dead_letters", "refused_total"];
    assert_eq!(names.map(|name| metric(&metrics, name, "q").unwrap()), [1.0, 3.0, 1.0, 1.0, 1.0]);
    assert!(ages.contains(&metric(&metrics, "age_seconds", "q").unwrap()), "{metrics}");
    lint_metrics(&metrics);

    let text = output(&host, &["status"]);
    let row = text.lines().skip_while(|&line| line != "Queues").nth(2).unwrap();
    let cells: Vec<_> = row.split_whitespace().collect();
    assert!(
        matches!(cells[..], ["q", "3", age, "1", "1", .., "up"] if age.ends_with('s')),
        "{text}"
    );
}

#[test]
fn a_queue_that_is_stuck_or_has_failed_says_so_and_hides_no_other() {
    let others =
        "[queues.bad]\npath = 'ringbus.toml'\nmax_restarts = 0\n[queues.sound]\npath = 's.db'";
    let host = up(others);
    host.order(&["enqueue", "sound"]);
    host.server(ringbus::status::ServerState::Failed);
    let stuck = service_pid(&host, 0);
    signal(stuck, Signal::SIGSTOP);
    let queues = wait_for(|| Some(json(&host)["queues"].clone()).filter(|it| it[2]["depth"] == 1));
    signal(stuck, Signal::SIGCONT);
    assert!(queues[0]["error"].as_str().unwrap().ends_with("failed"), "{queues}");
    assert!(queues[1]["error"].is_string() && queues[1]["depth"] == Value::Null, "{queues}");

    let metrics = output(&host, &["metrics"]);
    assert_eq!(["up", "depth"].map(|name| metric(&metrics, name, "bad")), [Some(0.0), None]);
}
