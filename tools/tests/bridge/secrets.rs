//! Credentials, TLS, the configuration file, and where secrets must not show.

use std::fs;
use std::process::Command;

use ringbus::status::ServerState;

use crate::host::{Host, LONG, stderr, wait_until};
use crate::nats::{Nats, Process, bridge_to, find, has_2_10};
use crate::proxy::Proxy;
use crate::rig::*;

/// A call goes out through one bridge and comes back through another.
#[track_caller]
fn carries_a_call(url: &str, flags: &[&str]) -> String {
    let (near, far) = (Host::up(""), Host::up(""));
    let _instance = serve(&far, "work", echo);
    let bridges = [(&far, "--export=work"), (&near, "--import=work")]
        .map(|(host, name)| bridge_to(url, host, &[&[name], flags].concat()));
    assert_eq!(near.connect().call_timeout("work", "hello", LONG).unwrap().body(), "hello");
    bridges.iter().map(Process::log).collect()
}

#[test]
fn a_password_or_a_token_in_the_url_is_used_and_never_shown() {
    for (config, login) in [
        ("authorization { user: me, password: \"secret/1\" }", "me:secret%2F1"),
        ("authorization { token: secret }", "secret"),
    ] {
        let Some(nats) = Nats::start(config) else { return };
        let url = |login| format!("nats://{login}@127.0.0.1:{}", nats.port);
        let log = carries_a_call(&url(login), &[]);
        assert!(log.contains(&url("***")) && !log.contains("secret"), "{log}");
        let wrong = url(&format!("{login}secret"));
        let said = Host::up("").refusal(&["bridge", "--import=work", "--nats", &wrong], 6);
        assert!(said.contains("authorization violation") && !said.contains("secret"), "{said}");
    }
}

#[test]
fn an_nkey_seed_logs_in() {
    let (user, host) = (nkeys::KeyPair::new_user(), Host::up(""));
    let config = format!("authorization {{ users: [{{ nkey: {} }}] }}", user.public_key());
    let Some(nats) = Nats::start(&config) else { return };
    let flag = format!("--credentials={}", host.path("seed").display());
    fs::write(host.path("seed"), user.seed().unwrap() + "\n").unwrap();
    assert!(!carries_a_call(&nats.url(), &[&flag]).contains(&user.seed().unwrap()));
    for damaged in ["SUsecret", "secret"] {
        fs::write(host.path("seed"), damaged).unwrap();
        let said = host.refusal(&["bridge", "--import=work", "--nats", &nats.url(), &flag], 2);
        assert!(!said.contains("secret"), "{said}");
    }
}

#[test]
fn a_credentials_file_logs_in() {
    use nkeys::KeyPair;
    let encode = |bytes: &[u8]| data_encoding::BASE64URL_NOPAD.encode(bytes);
    let token = |issuer: &KeyPair, subject: &KeyPair, mut nats: serde_json::Value| {
        nats["version"] = 2.into();
        let claims = serde_json::json!({
            "iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "nats": nats,
        });
        let head = encode(br#"{"typ":"JWT","alg":"ed25519-nkey"}"#);
        let signed = format!("{head}.{}", encode(claims.to_string().as_bytes()));
        format!("{signed}.{}", encode(&issuer.sign(signed.as_bytes()).unwrap()))
    };
    let (operator, account, user) =
        (KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_user());
    let limits = serde_json::json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1 });
    let config = format!(
        "operator: \"{}\"\nresolver: MEMORY\nresolver_preload: {{ {}: \"{}\" }}",
        token(&operator, &operator, serde_json::json!({ "type": "operator" })),
        account.public_key(),
        token(&operator, &account, serde_json::json!({ "type": "account", "limits": limits })),
    );
    let Some(nats) = Nats::start(&config) else { return };
    let mut claims = limits.clone();
    claims["type"] = "user".into();
    let block = |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
    let text = block("NATS USER JWT", token(&account, &user, claims))
        + &block("USER NKEY SEED", user.seed().unwrap());
    let host = Host::new("");
    fs::write(host.path("user.creds"), text).unwrap();
    carries_a_call(&nats.url(), &[&format!("--credentials={}", host.path("user.creds").display())]);
}

/// Makes certificates in the host's folder. Returns a server's configuration, with `more` in its
/// `tls` block.
fn certify(host: &Host, more: &str) -> Option<String> {
    let openssl = find("openssl")?;
    let certify = |name: &str, more: &str| {
        let arguments = format!(
            "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
             -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"
        );
        let mut command = Command::new(&openssl);
        let output = command.args(arguments.split_whitespace()).current_dir(host.path(""));
        let output = output.output().unwrap();
        assert!(output.status.success(), "{}", stderr(&output));
    };
    certify("ca", "");
    certify("stranger", "");
    let leaf = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE \
                -addext subjectAltName=IP:127.0.0.1";
    ["server", "client"].iter().for_each(|name| certify(name, leaf));
    let [cert, key, ca] = ["server.pem", "server.key", "ca.pem"].map(|name| host.path(name));
    let files = format!("cert_file: {cert:?}, key_file: {key:?}, ca_file: {ca:?}");
    Some(format!("tls {{ {files}, {more} }}"))
}

#[test]
fn one_tls_url_makes_tls_compulsory_for_every_server_of_the_list() {
    let Some(mut down) = Nats::start("") else { return };
    down.kill();
    // With `trace` it logs each operation that it gets.
    let Some(bare) = Nats::start("trace: true") else { return };
    let (host, secure) = (Host::up(""), down.url().replace("nats:", "tls:"));
    let plain = bare.url().replace("//", "//me:secret@");
    for urls in [format!("{secure},{plain}"), format!("{plain},{secure}")] {
        let log = bridge_to(&urls, &host, &["--import=work"]).log();
        assert!(log.contains("does not offer it") && !log.contains("connected to"), "{log}");
    }
    assert!(!bare.server.log().contains("CONNECT"));
    let _allowed = bridge_to(&plain, &host, &["--import=work"]);
    bare.server.wait_for_log("CONNECT", 1);
}

#[test]
fn a_server_that_wants_the_tls_handshake_first_needs_no_setting() {
    let host = Host::up("");
    if !has_2_10() {
        return;
    }
    let ca = format!("--tls-ca={}", host.path("ca.pem").display());
    for first in ["true", "auto"] {
        let config = certify(&host, &format!("handshake_first: {first}, timeout: 30"));
        let Some(nats) = config.and_then(|config| Nats::start(&config)) else { return };
        carries_a_call(&nats.url().replace("nats:", "tls:"), &[&ca]);
    }
    // With neither a tls:// URL nor a setting, it learns of TLS from the server's hanging up.
    let Some(nats) = certify(&host, "handshake_first: true").and_then(|it| Nats::start(&it)) else {
        return;
    };
    let mut command = host.command(&["bridge", "--import=work", "--nats", &nats.url()]);
    let bridge = Process::spawn(command.env("SSL_CERT_FILE", host.path("ca.pem")));
    bridge.wait_for_log("connected to", 1);
}

#[test]
fn a_server_whose_greeting_is_late_is_not_taken_for_one_that_wants_tls_first() {
    let host = Host::up("");
    let Some(nats) = certify(&host, "timeout: 30").and_then(|it| Nats::start(&it)) else { return };
    let link = Proxy::delayed(nats.port, std::time::Duration::from_millis(350));
    let ca = format!("--tls-ca={}", host.path("ca.pem").display());
    bridge_to(&link.url(), &host, &["--import=work", &ca]).wait_for_log("connected to", 1);
}

#[test]
fn tls_checks_both_sides_and_is_never_dropped_for_plain_text() {
    let host = Host::up("");
    let Some(config) = certify(&host, "verify: true, timeout: 30") else { return };
    let Some((nats, bare)) = Nats::start(&config).zip(Nats::start("")) else { return };
    let flag = |flag, name| format!("--tls-{flag}={}", host.path(name).display());
    let (ca, cert, key) =
        (flag("ca", "ca.pem"), flag("cert", "client.pem"), flag("key", "client.key"));
    carries_a_call(&nats.url().replace("nats:", "tls:"), &[&ca, &cert, &key]);
    for flags in [&[&flag("ca", "stranger.pem")[..], &cert, &key][..], &[&ca]] {
        let log = nats.bridge(&host, &[&["--import=work"], flags].concat()).log();
        assert!(log.contains("cannot connect") && !log.contains("connected to"), "{log}");
    }
    let said = host.refusal(&["bridge", "--import=work", "--nats", &bare.url(), &ca], 2);
    assert!(said.contains("does not offer it"), "{said}");
}

#[test]
fn ringbus_up_runs_the_bridge_of_its_file_and_shows_the_password_nowhere() {
    let Some(nats) = Nats::start("authorization { user: me, password: secret }") else { return };
    let table =
        |names| format!("[bridge]\nnats = 'nats://me:secret@127.0.0.1:{}'\n{names}\n", nats.port);
    let far = Host::up(&(table("export = ['echo']") + crate::host::ECHO));
    let near = Host::up(&table("import = ['other']"));
    far.wait_for_log("exporting \"echo\"");
    near.server(ServerState::Running);
    near.configure(&table("import = ['echo']"));
    near.order(&["reload"]);
    near.order(&["call", "echo"]);
    far.order(&["restart", "bridge"]);
    near.order(&["restart", "bridge"]);
    near.order(&["call", "echo"]);

    let checked = near.run(&["check", near.path("ringbus.toml").to_str().unwrap()]).stdout;
    let arguments = fs::read_to_string(format!("/proc/{}/cmdline", near.pids()[0])).unwrap();
    assert!(arguments.contains("--import=echo"));
    let (checked, status) = (String::from_utf8(checked).unwrap(), format!("{:?}", near.status()));
    assert!(checked.contains("nats://***@127.0.0.1"), "{checked}");
    for shown in [checked, arguments, status, near.read("log"), near.read("bus/ledger")] {
        assert!(!shown.contains("secret"), "{shown}");
    }
    let pid = near.pids()[0];
    near.order(&["down"]);
    wait_until(|| !crate::host::is_alive(pid));
}

#[test]
fn a_mistake_in_the_flags_or_the_file_is_named_and_the_url_is_not() {
    const URL: &str = "nats://me:secret@127.0.0.1:1";
    let host = Host::new("");
    let file = host.path("ringbus.toml");
    for (flags, keys, complaint) in [
        ("", "", "nothing would cross"),
        ("--import=", "import = ['']", "`import` is wrong: the service name is empty"),
        ("--export=a --export=a", "export = ['a', 'a']", "has \"a\" twice"),
        ("--import-event=>.a", "import_events = ['>.a']", "`>` must be the last part"),
        ("--import=a --prefix=*", "import = ['a']\nprefix = '*'", "`prefix` must be"),
        ("--import=a --tls-cert=c", "import = ['a']\ntls_cert = 'c'", "needs `tls_key`"),
        ("--import=a --max-calls=0", "import = ['a']\nmax_calls = 0", "`max_calls` must be"),
        (
            "--import=a --max-bytes=3GiB",
            "import = ['a']\nmax_bytes = '3GiB'",
            "`max_bytes` must be",
        ),
    ] {
        let words: Vec<_> =
            ["bridge", "--nats", URL].into_iter().chain(flags.split_whitespace()).collect();
        host.configure(&format!("[bridge]\nnats = '{URL}'\n{keys}"));
        for said in [host.refusal(&words, 2), host.refusal(&["check", file.to_str().unwrap()], 2)] {
            assert!(said.contains(complaint) && !said.contains("secret"), "{said}");
        }
    }
    for value in ["'nats://me:secret/1@host'", "['nats://secret@host']", "nats://secret@host"] {
        host.configure(&format!("[bridge]\nimport = ['a']\nnats = {value}"));
        let said = host.refusal(&["check", file.to_str().unwrap()], 2);
        assert!(said.contains("line 3") && !said.contains("secret"), "{said}");
    }
    let help = host.command(&["bridge", "--help"]).env("RINGBUS_NATS", URL).output().unwrap();
    let help = String::from_utf8(help.stdout).unwrap();
    assert!(help.contains("RINGBUS_NATS") && !help.contains("secret"));
}
