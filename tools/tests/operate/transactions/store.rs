//! A resource that keeps its work in a folder, and the server that offers it.

use std::fs;
use std::path::PathBuf;

use ringbus::{Builder, Error, ErrorKind, Message, Piece, Request, Result};
use ringbus_transactions::{Completion, Heuristic, Participant, Resource, Transaction, Vote, Xid};

use crate::host::{LONG, wait_until};

/// A branch is a list of lines, and becomes a file. A test changes how the store behaves with the
/// files "refuse", "stall", "down" and "heuristic".
pub struct Folder(pub PathBuf);

impl Folder {
    pub fn new(path: PathBuf) -> Self {
        fs::create_dir_all(&path).unwrap();
        Self(path)
    }

    pub fn set(&self, flag: &str) {
        fs::write(self.0.join(flag), "").unwrap();
    }

    pub fn clear(&self, flag: &str) {
        fs::remove_file(self.0.join(flag)).unwrap();
    }

    pub fn has(&self, flag: &str) -> bool {
        self.0.join(flag).exists()
    }

    fn file(&self, xid: Xid, state: &str) -> PathBuf {
        self.0.join(format!("{xid}.{state}"))
    }

    fn branches(&self, state: &str) -> Vec<Xid> {
        let names =
            fs::read_dir(&self.0).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
        names.filter_map(|name| name.strip_suffix(state)?.strip_suffix('.')?.parse().ok()).collect()
    }

    pub fn prepared(&self) -> Vec<Xid> {
        self.branches("prepared")
    }

    /// Every line that has been committed, sorted.
    pub fn lines(&self) -> Vec<String> {
        let read = |xid| fs::read_to_string(self.file(xid, "committed")).unwrap();
        let text: String = self.branches("committed").into_iter().map(read).collect();
        let mut lines: Vec<_> = text.lines().map(String::from).collect();
        lines.sort();
        lines
    }

    fn settle(&self, xid: Xid, state: &str) -> Result<Completion> {
        if self.has("down") {
            return Err(Error::new(ErrorKind::System, "the store is down"));
        }
        let is_heuristic = self.has("heuristic");
        let state = if is_heuristic { "heuristic" } else { state };
        Ok(match fs::rename(self.file(xid, "prepared"), self.file(xid, state)) {
            Ok(()) if is_heuristic => Completion::Heuristic(Heuristic::RolledBack),
            Ok(()) => Completion::Done,
            Err(_) => Completion::Missing,
        })
    }
}

impl Resource for Folder {
    type Branch = Vec<String>;

    fn identity(&self) -> String {
        self.0.file_name().unwrap().to_str().unwrap().into()
    }

    fn begin(&self, _: Xid) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn abort(&self, _: Xid, _: Vec<String>) {
        self.set("aborted");
    }

    fn prepare(&self, xid: Xid, lines: Vec<String>) -> Result<Vote> {
        if self.has("refuse") {
            return Err(Error::new(ErrorKind::Invalid, "a constraint does not hold"));
        }
        if lines.is_empty() {
            return Ok(Vote::ReadOnly);
        }
        wait_until(|| !self.has("stall"));
        fs::write(self.file(xid, "prepared"), lines.join("\n") + "\n")?;
        Ok(Vote::Prepared)
    }

    fn commit(&self, xid: Xid) -> Result<Completion> {
        self.settle(xid, "committed")
    }

    fn rollback(&self, xid: Xid) -> Result<Completion> {
        self.settle(xid, "discarded")
    }

    fn recover(&self) -> Result<Vec<Xid>> {
        let found = self.prepared();
        self.set("scanned");
        Ok(found)
    }

    fn forget(&self, _: Xid) {
        self.set("forgotten");
    }

    fn interrupt(&self, _: Xid) {
        self.set("interrupted");
    }
}

/// A request is a verb and the rest. Some verbs pass the rest on, after the name of a service.
fn handle(store: &Participant<Folder>, request: &Request<'_>) -> Result<()> {
    let (text, endpoint) = (request.body().to_text()?, request.endpoint());
    let (verb, rest) = text.split_once(' ').unwrap_or((&text, ""));
    let (service, onward) = rest.split_once(' ').unwrap_or((rest, ""));
    let Some(transaction) = request.transaction() else { return request.reply("outside") };
    let put = |line: &str| store.join(transaction).map(|mut session| session.push(line.into()));
    match verb {
        "put" => put(rest)?,
        "get" => return request.reply(store.join(transaction)?.join(",")),
        "pid" => return request.reply(std::process::id().to_string()),
        "fail" => {
            return put("failed")
                .and_then(|()| request.fail(Message::default().reason("no funds")));
        }
        "reject" => {
            return put("rejected")
                .and_then(|()| request.reject(&Error::new(ErrorKind::Full, "busy")));
        }
        "mark" => transaction.set_rollback_only(rest),
        "call" => return request.reply(endpoint.call(service, onward)?.body()),
        "ignore" => _ = endpoint.call(service, onward),
        "leave" => _ = endpoint.begin(service, onward)?,
        "forward" => return put("forwarded").and_then(|()| request.forward(service, onward)),
        "converse" => {
            while let Piece::Data(line) = request.receive()? {
                put(&line.to_text()?)?;
            }
        }
        "defer" => {
            let (token, store, line) = (request.defer()?, store.clone(), rest.to_owned());
            std::thread::spawn(move || {
                store.join(token.transaction().unwrap())?.push(line);
                token.reply("done")
            });
            return Ok(());
        }
        "block" => {
            let _session = store.join(transaction)?;
            store.resource().set("blocked");
            wait_until(|| store.resource().has("interrupted"));
        }
        "keep" => {
            let mut session = store.join(transaction)?;
            session.push(rest.into());
            request.reply("done")?;
            wait_until(|| store.resource().has("interrupted"));
            return Ok(());
        }
        "withdraw" => endpoint.withdraw(rest)?,
        "late" => {
            request.reply("done")?;
            let refused = put("late").is_err() && endpoint.call(service, onward).is_err();
            store.resource().set(if refused { "refused-late" } else { "accepted-late" });
            return Ok(());
        }
        _ => panic!("unknown verb {verb:?}"),
    }
    request.reply("done")
}

/// Offers the store that `STORE` names as `NAME` and `NAME.other`.
#[test]
#[ignore = "the tests of transactions run it as a server"]
fn server() {
    let Some(path) = std::env::var_os("STORE") else { return };
    let store = Participant::start(Folder::new(path.into()), &Builder::new()).unwrap();
    let (endpoint, name) = (ringbus::connect().unwrap(), store.resource().identity());
    for service in [format!("{name}.other"), name] {
        let store = store.clone();
        endpoint.advertise(&service, move |request| handle(&store, request)).unwrap();
    }
    endpoint.run().unwrap();
}

/// Puts a line in the stores "a" and "b". It then commits if `COMMIT` is "yes", and else waits to be killed.
#[test]
#[ignore = "the tests of transactions run it as a client"]
fn client() {
    let Ok(commits) = std::env::var("COMMIT") else { return };
    let endpoint = ringbus::connect().unwrap();
    let transaction = Transaction::begin(&endpoint, 10 * LONG).unwrap();
    ["a", "b"].iter().for_each(|store| _ = endpoint.call(store, "put line").unwrap());
    println!("written");
    if commits != "yes" {
        std::thread::sleep(10 * LONG);
    }
    transaction.commit().unwrap();
}
