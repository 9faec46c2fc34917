//! Two hosts with a service between them, and what the tests ask of its calls.

use std::fmt::Debug;
use std::sync::mpsc::{self, Receiver};

use ringbus::{Endpoint, Error, ErrorKind, Outcome, Request, Result, Token, Workers};

use crate::host::{Host, LONG};
use crate::nats::{Nats, Process};

pub trait Handler: Fn(&Request<'_>) -> Result<()> + Clone + Send + Sync + 'static {}

impl<F: Fn(&Request<'_>) -> Result<()> + Clone + Send + Sync + 'static> Handler for F {}

/// An instance of `service`, until it is dropped.
pub fn serve(host: &Host, service: &str, handler: impl Handler) -> Workers {
    let set_up = |endpoint: &Endpoint| endpoint.advertise(service, handler.clone());
    Workers::spawn(&host.builder(), 1, set_up).unwrap()
}

pub fn echo(request: &Request<'_>) -> Result<()> {
    request.reply(ringbus::Message::like(request.body()))
}

pub fn says(answer: &'static str) -> impl Handler {
    move |request: &Request<'_>| request.reply(answer)
}

/// A handler that hands each call to the test.
pub fn holder() -> (impl Handler, Receiver<Token>) {
    let (sender, tokens) = mpsc::channel();
    let handler = move |request: &Request<'_>| request.defer().map(|token| _ = sender.send(token));
    (handler, tokens)
}

/// A handler that hands each body to the test.
pub fn recorder() -> (impl Handler, Receiver<String>) {
    let (sender, bodies) = mpsc::channel();
    let handler = move |request: &Request<'_>| {
        _ = sender.send(String::from_utf8_lossy(request.body()).into_owned());
        request.reply("")
    };
    (handler, bodies)
}

#[track_caller]
pub fn next<T>(receiver: &Receiver<T>) -> T {
    receiver.recv_timeout(LONG).unwrap()
}

#[track_caller]
pub fn ends<T: Debug>(result: Result<T>, kind: ErrorKind, outcome: Outcome) -> Error {
    let error = result.unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (kind, outcome), "{error}");
    error
}

/// The service "work" runs on `far`, and `client` calls it from `near`.
pub struct Pair {
    pub client: Endpoint,
    pub importer: Process,
    pub exporter: Process,
    pub _instance: Workers,
    pub near: Host,
    pub far: Host,
    pub nats: Nats,
}

impl Pair {
    pub fn new(handler: impl Handler) -> Option<Self> {
        Self::with("", &[], handler)
    }

    /// `flags` are the exporter's.
    pub fn with(nats: &str, flags: &[&str], handler: impl Handler) -> Option<Self> {
        let (nats, near, far) = (Nats::start(nats)?, Host::up(""), Host::up(""));
        let _instance = serve(&far, "work", handler);
        let exporter = nats.bridge(&far, &[&["--export=work"], flags].concat());
        let importer = nats.bridge(&near, &["--import=work"]);
        Some(Self { client: near.connect(), importer, exporter, _instance, near, far, nats })
    }

    pub fn call(&self, body: impl AsRef<[u8]>) -> Result<ringbus::Reply> {
        self.client.call_timeout("work", &body, LONG)
    }

    pub fn outcome_of(&self, call: ringbus::Call) -> Result<ringbus::Reply> {
        let (ended, result) = self.client.wait_any_timeout(LONG).unwrap().unwrap();
        assert_eq!(ended, call);
        result
    }
}
