//! The loop of the service that keeps retained events.
//!
//! It is a reliable subscriber, so posters wait whenever it does. Hence nothing here waits for a
//! reader, and each step begins at most one snapshot before it takes events again.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::mem::take;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use ringbus::retained::wire::{self, Ask, End, Head, SERVICE, STATUS_SERVICE, Status};
use ringbus::supervisor::Action;
use ringbus::{
    Builder, Endpoint, Error, ErrorKind, Message, NoticeKind, NoticeRef, Notices, Request, Result,
    Subscribe, Token, Typed,
};

use super::intake::Subscriptions;
use super::posters::Posters;
use super::settings::Settings;
use super::snapshot::Snapshot;
use super::store::Store;
use crate::client::{SUPERVISOR_TIMEOUT, stop_on_signal, stop_signals};
use crate::exit::say;

enum Incoming {
    Ask(Ask, Token),
    Status(Token),
}

struct Service {
    /// First, so that it closes first. Its callers then learn that the service has gone, and ask
    /// its successor. A token that is dropped before then would abort its call.
    endpoint: Endpoint,
    inbox: Receiver<Incoming>,
    subscriptions: Subscriptions,
    posters: Posters,
    store: Store,
    max_size: usize,
    /// The requests for snapshots that have not begun, each with its pattern.
    waiting: VecDeque<(String, Token)>,
    snapshots: Vec<Snapshot>,
    dropped: u64,
    is_full: bool,
}

pub fn run(settings: &Settings) -> Result<()> {
    settings.check()?;
    let signals = stop_signals()?;
    let builder = Builder::new().name("ringbus retain").wait_for_supervisor(SUPERVISOR_TIMEOUT);
    let endpoint = builder.serve_while_waiting(false).connect()?;
    stop_on_signal(signals, endpoint.stopper());
    // Before the services, so that their presence shows that events are being retained.
    let subscriptions = Subscriptions::open(&endpoint, &settings.events)?;
    let mut service = Service {
        inbox: advertise(&endpoint)?,
        endpoint,
        subscriptions,
        posters: Posters::default(),
        store: Store::new(settings.history, settings.max_size),
        max_size: settings.max_size,
        waiting: VecDeque::new(),
        snapshots: Vec::new(),
        dropped: 0,
        is_full: false,
    };
    service.serve()
}

fn advertise(endpoint: &Endpoint) -> Result<Receiver<Incoming>> {
    let (asks, inbox) = mpsc::channel();
    let queries = asks.clone();
    endpoint.advertise(STATUS_SERVICE, move |request| {
        queries.send(Incoming::Status(request.defer()?)).or(Ok(()))
    })?;
    endpoint.advertise(SERVICE, move |request| match check(request) {
        Ok(ask) => asks.send(Incoming::Ask(ask, request.defer()?)).or(Ok(())),
        Err(error) => request.reject(&error),
    })?;
    Ok(inbox)
}

/// The rules are applied to the caller, so the caller must be the one who chose the request. One
/// that a service forwards, or that a queue feeds, would borrow another user's rights.
fn check(request: &Request<'_>) -> Result<Ask> {
    if request.is_one_way() || request.forwarders().next().is_some() {
        let message = format!("{SERVICE:?} takes only direct calls");
        return Err(Error::new(ErrorKind::Invalid, message));
    }
    let ask = request.body().decode()?;
    let (pattern, action) = match &ask {
        Ask::Snapshot(pattern) => (pattern, Action::Subscribe),
        Ask::Clear(pattern) => (pattern, Action::Post),
    };
    Subscribe::to(pattern).check()?;
    // As for a subscription: a pattern is accepted, and covers only the names that are allowed.
    if !pattern.split('.').any(|part| part == "*" || part == ">") {
        request.endpoint().check_access(request.caller(), action, pattern)?;
    }
    Ok(ask)
}

impl Service {
    fn serve(&mut self) -> Result<()> {
        loop {
            let turn = match self.step()? {
                Some(due) => {
                    self.endpoint.turn_timeout(due.saturating_duration_since(Instant::now()))
                }
                None => self.endpoint.turn(),
            };
            if turn?.is_stopping() {
                return Ok(());
            }
        }
    }

    /// Returns when the next step is due, if nothing arrives before then.
    fn step(&mut self) -> Result<Option<Instant>> {
        self.retain_all(&self.endpoint.receive_many_timeout(NoticeKind::Event, Duration::ZERO)?)?;
        while let Ok(incoming) = self.inbox.try_recv() {
            match incoming {
                Incoming::Ask(Ask::Snapshot(pattern), token) => {
                    self.waiting.push_back((pattern, token));
                }
                Incoming::Ask(Ask::Clear(pattern), token) => self.clear(&pattern, token)?,
                Incoming::Status(token) => {
                    self.catch_up()?;
                    answer(token, &self.status())?;
                }
            }
        }
        self.begin_snapshot()?;
        let max_message = self.endpoint.max_message();
        let snapshots = take(&mut self.snapshots).into_iter();
        self.snapshots = snapshots.filter_map(|snapshot| snapshot.send(max_message)).collect();
        Ok(match (self.waiting.is_empty(), self.has_room_for_snapshot()) {
            (true, _) => None,
            (false, true) => Some(Instant::now()),
            (false, false) => self.snapshots.iter().map(Snapshot::slow_at).min(),
        })
    }

    /// Stores every event that was posted before now. Returns false if some cannot be read yet.
    fn catch_up(&mut self) -> Result<bool> {
        let (events, is_short) = self.endpoint.receive_all_posted()?;
        self.retain_all(&events).map(|()| !is_short)
    }

    fn retain_all(&mut self, events: &Notices) -> Result<()> {
        events.iter().try_for_each(|event| self.retain(&event))
    }

    fn retain(&mut self, event: &NoticeRef<'_>) -> Result<()> {
        let (name, body) = (event.event().unwrap_or_default(), event.body());
        if self.subscriptions.is_duplicate(event, name) {
            return Ok(());
        }
        self.posters.note(event.sender().id(), event.sequence(), self.store.next_serial());
        let value = wire::Value {
            name,
            label: event.label(),
            code: event.code(),
            id: event.id(),
            sender: Cow::Borrowed(event.sender()),
            headers: event.headers().as_str(),
        };
        let names = self.store.names();
        match self.store.insert(name, wire::record(&Head::Value(value), body)?) {
            0 => self.is_full &= self.store.names() == names,
            dropped => self.count_dropped(name, dropped as u64),
        }
        Ok(())
    }

    /// Logs only when the count has doubled, since every event may be dropped from now on.
    fn count_dropped(&mut self, name: &str, count: u64) {
        let before = self.dropped;
        (self.dropped, self.is_full) = (before + count, true);
        if self.dropped.checked_ilog2() > before.checked_ilog2() {
            let (error, dropped) = (self.limit_error(), self.dropped);
            say(format_args!("no room for a value of {name:?} ({dropped} dropped): {error}"));
        }
    }

    fn limit_error(&self) -> String {
        let max_size = self.max_size;
        format!("`max_size` under [retain] is {max_size}; raise it, or clear some values")
    }

    fn clear(&mut self, pattern: &str, token: Token) -> Result<()> {
        if !self.catch_up()? {
            return refuse_in_shortage(token);
        }
        let allowed =
            |name: &str| self.endpoint.check_access(token.caller(), Action::Post, name).is_ok();
        let cleared = self.store.clear(pattern, allowed);
        self.is_full &= cleared == 0;
        answer(token, &(cleared as u64))
    }

    /// A snapshot keeps its values alive after they have been replaced. No new one begins while the
    /// open ones hold more than `max_size` of their own, which bounds the memory of them all.
    fn has_room_for_snapshot(&self) -> bool {
        let overhead: usize = self.snapshots.iter().map(Snapshot::overhead).sum();
        overhead + self.store.superseded_size() <= self.max_size
    }

    /// Ends the snapshots of slow readers until there is room for another, and returns whether there is.
    fn make_room_for_snapshot(&mut self) -> bool {
        while !self.has_room_for_snapshot() {
            let now = Instant::now();
            let Some(slow) = self.snapshots.iter().position(|it| it.slow_at() <= now) else {
                return false;
            };
            let message = format!(
                "the retained events were read too slowly, and other subscribers needed their \
                 memory: `max_size` under [retain] is {}; subscribe again, or raise it",
                self.max_size
            );
            self.snapshots.remove(slow).fail(&Error::new(ErrorKind::Limit, message));
        }
        true
    }

    fn begin_snapshot(&mut self) -> Result<()> {
        while self.waiting.pop_front_if(|(_, token)| token.check_wanted().is_err()).is_some() {}
        if self.waiting.is_empty() || !self.make_room_for_snapshot() {
            return Ok(());
        }
        let Some((pattern, token)) = self.waiting.pop_front() else { return Ok(()) };
        if !self.catch_up()? {
            return refuse_in_shortage(token);
        }
        let allowed = |name: &str| {
            self.endpoint.check_access(token.caller(), Action::Subscribe, name).is_ok()
        };
        let values = self.store.select(&pattern, allowed);
        let warning = (self.dropped > 0).then(|| {
            let (error, dropped) = (self.limit_error(), self.dropped);
            format!("retained events may be missing ({dropped} dropped): {error}")
        });
        let taken =
            self.posters.taken(|serial| values.partition_point(|it| it.serial < serial) as u64);
        let end = wire::record(&Head::End(End { taken, warning }), b"")?;
        self.snapshots.push(Snapshot::new(token, values, end));
        Ok(())
    }

    fn status(&self) -> Status {
        Status {
            names: self.store.names() as u64,
            values: self.store.values() as u64,
            size: self.store.size() as u64,
            max_size: self.max_size as u64,
            dropped: self.dropped,
            readers: (self.waiting.len() + self.snapshots.len()) as u64,
            limit_error: self.is_full.then(|| self.limit_error()),
        }
    }
}

/// An answer would leave out the events that wait on the links that cannot be read.
fn refuse_in_shortage(token: Token) -> Result<()> {
    let message = "the service of retained events is short of descriptors or memory, and cannot \
                   read all its posters; try again, and see `ringbus status`";
    _ = token.reject(&Error::new(ErrorKind::System, message));
    Ok(())
}

/// A failure to send means that the caller has gone, and is ignored.
fn answer(token: Token, value: &impl Typed) -> Result<()> {
    Message::encode(value).map(|reply| _ = token.reply(reply))
}
