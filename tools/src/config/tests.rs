//! What the reader makes of good files and of bad ones.

use std::time::Duration;

use ringbus::supervisor::Action;

use super::*;

const SAMPLE: &str = r#"# Café
[limits]
max_message = "1GiB"
memory_per_user = "1.5 GB"

[services.">"]
window = 3
[services."pay.*"]
time_limit = "1.5s"
[services."pay.refund"]
queue_depth = 4

[servers.upper]
command = ["./bin/upper", "./argument", 7]
env = { GREETING = "gr\u00fc\u00df \"dich\" \u001b" }
user = "root"
instances = 2

[access]
connect = ["*"]
admin = ["root", 1234, "@root", "@77"]

[[access.rules]]
name = "pay.>"
call = ["@root"]
advertise = []

[metrics]
listen = "127.0.0.1:9464"
"#;

fn read(text: impl AsRef<[u8]>) -> Settings {
    parse(text.as_ref(), Path::new("/srv/app")).unwrap()
}

#[test]
fn a_file_gives_its_settings_with_paths_relative_to_it() {
    let Settings { config: Config { policy, servers, .. }, metrics, warnings, .. } = read(SAMPLE);
    assert_eq!(policy.limits.max_message, 1 << 30);
    assert_eq!(policy.limits.memory_per_user, Some(1_500_000_000));
    assert_eq!(policy.services[1].time_limit, Some(Duration::from_millis(1500)));
    assert_eq!(servers[0].command, ["/srv/app/bin/upper", "./argument", "7"]);
    assert_eq!(servers[0].directory.as_deref(), Some(Path::new("/srv/app")));
    assert_eq!(servers[0].env["GREETING"], "grüß \"dich\" \x1b");
    assert!(policy.access.connect.everyone);
    assert_eq!((policy.access.admin.uids, policy.access.admin.gids), (vec![0, 1234], vec![0, 77]));
    let rules: Vec<_> = policy.access.rules.iter().map(|r| (r.action, &*r.allow.gids)).collect();
    assert_eq!(rules, [(Action::Advertise, &[][..]), (Action::Call, &[0][..])]);
    assert_eq!(metrics, Some(([127, 0, 0, 1], 9464).into()));
    assert_eq!(warnings, ["line 13: there is no folder \"/srv/app\""]);
}

#[test]
fn an_empty_file_gives_the_defaults() {
    assert_eq!((read("").config, read("").metrics), (Config::default(), None));
}

#[test]
fn the_narrowest_service_pattern_comes_first_whatever_the_order_in_the_file() {
    let services = read(SAMPLE).config.policy.services;
    let patterns: Vec<_> = services.iter().map(|service| &service.pattern).collect();
    assert_eq!(patterns, ["pay.refund", "pay.*", ">"]);
}

#[test]
fn the_effective_settings_read_back_the_same_and_cannot_drive_a_terminal() {
    let first = read(SAMPLE);
    let second = read(&first.effective);
    assert_eq!((first.config, first.metrics), (second.config, second.metrics));
    assert!(!first.effective.contains('\x1b'));
}

#[test]
fn marks_line_endings_and_utf_16_read_the_same_as_a_clean_file() {
    let clean = read(SAMPLE).effective;
    for text in [SAMPLE.to_owned(), SAMPLE.replace('\n', "\r\n"), SAMPLE.replace('\n', "\r")] {
        for text in [format!("\u{feff}{text}"), text] {
            let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
            for bytes in
                [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
            {
                assert_eq!(read(bytes).effective, clean);
            }
        }
    }
}

#[test]
fn each_mistake_is_given_its_line_and_its_fix() {
    let server = |rest: &str| format!("[servers.a]\ncommand = [\"a\"]\n{rest}\n");
    let rule = |name: &str| format!("[[access.rules]]\nname = \"{name}\"\ncall = []\n");
    for (text, line, fix) in [
        (server("instanses = 2"), 3, "did you mean `instances`?"),
        (server("time_limit = \"1s\""), 3, "it belongs under [services.NAME]"),
        (server("zzz = 1"), 3, "the keys here are command, env"),
        (server("instances = \"2\""), 3, "write 2 without quotes"),
        (server("instances = -1"), 3, "from 0 up"),
        (server("instances = 99999"), 3, "must be from 0 to 1024"),
        (server("instances = 3\nmax_instances = 2"), 4, "must be from 3 to"),
        (server("backoff = 5"), 3, "write \"5s\" or \"5ms\""),
        (server("backoff = \"5 sex\""), 3, "such as \"500ms\""),
        (server("backoff = 5s"), 3, "write \"5s\", in quotes"),
        (server("backoff = \"0s\""), 3, "more than zero"),
        (server("backoff = “5s”"), 3, "curly quotes"),
        (server("```"), 3, "remove the lines of backticks"),
        (server("overlap = False"), 3, "write false"),
        (server("env = { PORT = 80 }"), 3, "has PORT, which must be a string"),
        (server("user = \"no such user\""), 3, "no user \"no such user\""),
        (server("command = []"), 3, "remove one of the two"),
        ("\n[servers.a]\ncommand = \"./a --fast\"".into(), 3, "write [\"./a\", \"--fast\"]"),
        ("\n[servers.a]\ncomand = [\"a\"]".into(), 3, "did you mean `command`?"),
        ("\n[servers.a]\ninstances = 1".into(), 2, "write command = [\"./a\"]"),
        ("\n[server.a]".into(), 2, "did you mean `servers`?"),
        ("\n[[servers]]\nname = \"a\"".into(), 2, "write [servers.NAME]"),
        ("[servers]\ncommand = [\"a\"]".into(), 2, "write [servers.NAME]"),
        ("window = 3".into(), 1, "under [limits] or [services.NAME]"),
        ("\n[services.pay.refund]".into(), 2, "[services.\"pay.refund\"]"),
        ("\n[services.\"a..b\"]".into(), 2, "an empty part"),
        ("[services.a]\n\nmax_message = \"65MiB\"".into(), 3, "must be from 1 to 67108864"),
        ("[limits]\nwindow_bytes = \"lots\"".into(), 2, "such as \"64MiB\""),
        ("[limits]\n\nwindow = 0".into(), 3, "must be from 1"),
        ("[access]\nconnect = [\"@no such group\"]".into(), 2, "no group \"no such group\""),
        ("\n[access.rules]".into(), 2, "write [[access.rules]]"),
        ("\n[[access.rules]]\ncall = []".into(), 2, "a rule needs a `name`"),
        (rule("a.>.b"), 2, "must be the last part"),
        (rule("a.>") + &rule("a.*.c"), 6, "the rule for \"a.>\" comes first"),
        ("[metrics]\nlisten = 9000".into(), 2, "\"127.0.0.1:9000\""),
    ] {
        let fault = parse(text.as_bytes(), Path::new("/")).expect_err(&text);
        assert!(fault.0 == line && fault.1.contains(fix), "{text}\ngave {fault:?}");
    }
    read(rule("a.*") + &rule("a.>"));
}

#[test]
fn a_legacy_code_page_is_refused_at_its_line_and_not_guessed() {
    let (line, message) = parse(b"\r\n\r\n# caf\xe9\r\n", Path::new("/")).unwrap_err();
    assert!(line == 3 && message.contains("save the file as UTF-8"), "{line}: {message}");
}
