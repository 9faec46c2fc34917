//! `ringbus bench`, run as a user would. Nothing here depends on how fast anything is.

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

/// Runs in `directory`, which is also where it makes its private buses.
fn bench(directory: &TempDir, arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ringbus"));
    command.arg("bench").args(arguments.split(' '));
    command.current_dir(directory).env("TMPDIR", directory.path()).output().unwrap()
}

fn printed(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn a_run_judges_its_goals_by_its_figures_and_leaves_nothing_behind() {
    let directory = TempDir::new().unwrap();
    let json = printed(bench(&directory, "--smoke --case one-core --json"));
    let report: Value = serde_json::from_str(&json).unwrap();
    let group = &report["cases"][0]["placements"][0];
    let rate = |index: usize, name| {
        assert_eq!(group["contenders"][index]["name"], name);
        group["contenders"][index]["figures"]["per_second"].as_f64().unwrap()
    };
    let ratio = rate(0, "ringbus") / rate(1, "Unix socket");
    let goal = &group["goals"][0];
    assert!((goal["value"].as_f64().unwrap() / ratio - 1.0).abs() < 1e-9, "{json}");
    assert_eq!(goal["must"]["met"], ratio >= goal["must"]["bound"]["at_least"].as_f64().unwrap());
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[test]
fn saved_results_give_the_same_tables_and_a_chart_in_which_text_stays_text() {
    let directory = TempDir::new().unwrap();
    let tables = printed(bench(&directory, "--smoke --case one-core --markdown --save run.json"));
    assert!(tables.contains("\n| Unix socket | "), "{tables}");
    assert_eq!(printed(bench(&directory, "--from run.json --markdown")), tables);

    let path = directory.path().join("run.json");
    let json = fs::read_to_string(&path).unwrap();
    fs::write(&path, json.replace("Unix socket", r"<b>\u001b[2J")).unwrap();
    assert!(!printed(bench(&directory, "--from run.json --chart run.svg")).contains('\x1b'));
    let chart = fs::read_to_string(directory.path().join("run.svg")).unwrap();
    assert!(chart.contains("&lt;b&gt;") && !chart.contains("<b>"), "{chart}");
}

#[test]
fn bad_options_are_refused_by_name() {
    let directory = TempDir::new().unwrap();
    for (arguments, cause) in [
        ("--case hot-33", "hot-32"),
        ("--only nobody", "nobody"),
        ("--cpus 1,1", "two different"),
        ("--cpus 0,99999", "is not among"),
        ("--save absent/run.json", "absent/run.json"),
        ("--from absent.json", "absent.json"),
    ] {
        let output = bench(&directory, arguments);
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{arguments}: {complaint}");
        assert!(complaint.contains(cause), "{arguments}: {complaint}");
    }
}
