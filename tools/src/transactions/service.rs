//! The coordinator's process: it feeds the state machine from the bus and the log, and carries out
//! its effects.

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use ringbus::supervisor::Action;
use ringbus::{
    Body, Builder, Endpoint, Error, ErrorKind, Interest, Message, Piece, Request, Result, Token,
    Typed, WaitMode,
};
use ringbus_ipc::clock;
use ringbus_transactions::crash::{self, Point};
use ringbus_transactions::wire::{
    ADMIN_SERVICE, Admin, Ask, BEGIN_SERVICE, Begin, Begun, End, Ended, MAX_LISTED, MAX_TEXT,
    Order, PARTICIPANT_SERVICE,
};

use super::log::{Log, Writer};
use super::machine::{Caller, Effect, Machine, Party};
use super::record::Write;
use super::settings::Settings;
use crate::client::{SUPERVISOR_TIMEOUT, stop_on_signal, stop_signals};
use crate::exit::say;

/// How long open transactions get once the coordinator is to stop. Their branches get as long again.
const STOP_TIME: Duration = Duration::from_secs(3);
/// An endpoint that has been asked to stop does not wait until it drains, which would end joins.
const STOP_PACE: Duration = Duration::from_micros(500);

enum Incoming {
    Begin(Begin),
    Ask(Ask),
    Admin(Admin),
}

struct Service {
    /// First, so that it closes first. Its callers then learn that the coordinator has gone. A token
    /// that is dropped before then would abort its call.
    endpoint: Endpoint,
    inbox: Receiver<(Incoming, Token)>,
    machine: Machine,
    writer: Writer,
    calls: HashMap<Party, Call>,
    last_party: Party,
}

struct Call {
    token: Token,
    /// Whether its caller has more to say. If not, it only waits for a sync.
    is_conversation: bool,
}

pub fn run(settings: &Settings) -> Result<()> {
    settings.check()?;
    let signals = stop_signals()?;
    let (log, incarnation, records) = Log::open(&settings.path, secret()? as u64)?;
    if !records.is_empty() {
        say(format_args!(
            "{} transactions in the log await recovery or an operator",
            records.len()
        ));
    }
    let Settings { max_open, recovery_interval, .. } = *settings;
    let machine = Machine::new(incarnation, records, max_open, recovery_interval, clock::now());
    let builder =
        Builder::new().name("ringbus transactions").wait_for_supervisor(SUPERVISOR_TIMEOUT);
    // Its peers wait for disks and databases, which need the processors that polling would take.
    let endpoint = builder.serve_while_waiting(false).wait_mode(WaitMode::Sleep).connect()?;
    stop_on_signal(signals, endpoint.stopper());
    let writer = Writer::start(log)?;
    endpoint.watch(&writer, Interest::Read)?;
    let (inbox, calls) = (advertise(&endpoint)?, HashMap::new());
    let mut service = Service { endpoint, inbox, machine, writer, calls, last_party: 0 };
    let served = service.serve();
    drop(service.endpoint);
    service.writer.finish().map_err(|error| error.about(&settings.path)).and(served)
}

fn secret() -> Result<u128> {
    let mut bytes = [0; _];
    let failed = |cause| Error::new(ErrorKind::System, format!("cannot get random bytes: {cause}"));
    getrandom::fill(&mut bytes).map(|()| u128::from_ne_bytes(bytes)).map_err(failed)
}

fn advertise(endpoint: &Endpoint) -> Result<Receiver<(Incoming, Token)>> {
    type Read = fn(&Body) -> Result<Incoming>;
    let services: [(&str, Read); 3] = [
        (ADMIN_SERVICE, |body| body.decode().map(Incoming::Admin)),
        (PARTICIPANT_SERVICE, |body| body.decode().map(Incoming::Ask)),
        (BEGIN_SERVICE, |body| body.decode().map(Incoming::Begin)),
    ];
    let (sender, inbox) = mpsc::channel();
    for (service, read) in services {
        let sender = sender.clone();
        endpoint.advertise(service, move |request| {
            match read(request.body()).and_then(|incoming| check(request, incoming)) {
                Ok(incoming) => sender.send((incoming, request.defer()?)).or(Ok(())),
                Err(error) => request.reject(&error),
            }
        })?;
    }
    Ok(inbox)
}

/// The caller must be the one who chose the request. One that a service forwards, or that a queue
/// feeds, would borrow another user's rights.
fn check(request: &Request<'_>, incoming: Incoming) -> Result<Incoming> {
    let converses = matches!(incoming, Incoming::Begin(_) | Incoming::Ask(Ask::Join { .. }));
    let fault = match &incoming {
        _ if request.is_one_way() || request.forwarders().next().is_some() => {
            "takes only direct calls"
        }
        _ if request.is_conversation() != converses => "takes that request in another way",
        Incoming::Ask(Ask::Recover { found, .. }) if found.len() > MAX_LISTED => {
            "takes fewer branches at once"
        }
        Incoming::Ask(
            Ask::Join { resource, .. }
            | Ask::Recover { resource, .. }
            | Ask::Recovered { resource, .. },
        ) if resource.len() > MAX_TEXT => "takes shorter names for resources",
        _ => return Ok(incoming),
    };
    Err(Error::new(ErrorKind::Invalid, format!("the coordinator {fault}")))
}

/// A call that cannot be answered has lost its caller.
fn reply(token: Token, answer: Result<Message<'_>>) {
    _ = match answer {
        Ok(answer) => token.reply(answer),
        Err(error) => token.reject(&error),
    };
}

impl Service {
    fn serve(&mut self) -> Result<()> {
        let mut leave_at = None;
        loop {
            let wait = clock::until(self.machine.next_due()).unwrap_or(Duration::MAX);
            let turn = self.endpoint.turn_timeout(wait)?;
            self.machine.tick(clock::now());
            if !turn.ready().is_empty() {
                // The decision may be on disk or not, so no branch can be told anything.
                let Some(count) = self.writer.synced() else { return Ok(()) };
                self.machine.synced(count);
                self.carry_out();
            }
            self.step();
            if turn.is_stopping() {
                if leave_at.is_none() {
                    // New transactions wait for the next coordinator.
                    self.endpoint.withdraw(BEGIN_SERVICE)?;
                    self.machine.hurry(clock::after(STOP_TIME));
                }
                let leave_at = *leave_at.get_or_insert(clock::after(2 * STOP_TIME));
                if !self.machine.is_busy() || clock::now() >= leave_at {
                    return Ok(());
                }
                std::thread::sleep(STOP_PACE);
            }
        }
    }

    fn step(&mut self) {
        // Deaths first, so that a recovery finds that a branch has lost its agent.
        self.listen();
        self.carry_out();
        let parties = self.last_party;
        while let Ok((incoming, token)) = self.inbox.try_recv() {
            self.take(incoming, token);
        }
        self.carry_out();
        // A turn waits for a conversation only once that has been asked for a piece.
        if self.last_party != parties {
            self.listen();
            self.carry_out();
        }
    }

    /// Hands the machine all that its parties have said.
    fn listen(&mut self) {
        let machine = &mut self.machine;
        self.calls.retain(|&party, Call { token, is_conversation }| {
            if !*is_conversation {
                return true;
            }
            loop {
                let heard = match token.try_receive() {
                    Ok(None) => return true,
                    Ok(Some(Piece::Data(body))) if body.label() == End::NAME => {
                        body.decode().map(|word| machine.end(party, word)).is_ok()
                    }
                    Ok(Some(Piece::Data(body))) => {
                        body.decode().map(|report| machine.report(party, report)).is_ok()
                    }
                    Ok(Some(Piece::End)) | Err(_) => false,
                };
                if !heard {
                    machine.gone(party);
                    return false;
                }
            }
        });
    }

    fn take(&mut self, incoming: Incoming, token: Token) {
        let (machine, peer, party) = (&mut self.machine, token.caller(), self.last_party + 1);
        let by = Caller { uid: peer.uid(), pid: peer.pid() };
        let (kept, is_conversation) = match incoming {
            Incoming::Admin(Admin::List(most)) => {
                return reply(token, Message::encode(&machine.list(most)));
            }
            Incoming::Admin(Admin::Settle(id, settlement)) => {
                let done = machine.settle(id, settlement);
                done.iter().for_each(|done| say(format_args!("for user {}: {done}", by.uid)));
                return reply(token, done.map(Message::from));
            }
            Incoming::Ask(Ask::Recover { resource, found }) => {
                return reply(token, Message::encode(&machine.recover(&resource, &found)));
            }
            Incoming::Ask(Ask::Recovered { resource, xid, heuristic }) => {
                let is_operator =
                    self.endpoint.check_access(peer, Action::Call, ADMIN_SERVICE).is_ok();
                let uid = (!is_operator).then_some(by.uid);
                (machine.recovered(party, uid, resource, xid, heuristic), false)
            }
            Incoming::Ask(Ask::Join { pass, resource }) => {
                (machine.join(party, by, pass, resource), true)
            }
            Incoming::Begin(Begin(timeout)) => {
                let pass = secret().and_then(|key| machine.begin(party, by, timeout, key));
                (pass.map(|pass| say_to(&token, &Begun(pass))), true)
            }
        };
        match kept {
            Ok(()) => {
                self.last_party = party;
                self.calls.insert(party, Call { token, is_conversation });
            }
            Err(error) => reply(token, Err(error)),
        }
    }

    fn carry_out(&mut self) {
        let mut writes = Vec::new();
        for effect in self.machine.take_effects() {
            match effect {
                Effect::Order(party, order) => {
                    self.calls.get(&party).into_iter().for_each(|call| say_to(&call.token, &order));
                    match order {
                        Order::Prepare => crash::reached(Point::Polled),
                        Order::Commit => crash::reached(Point::Announced),
                        _ => {}
                    }
                }
                Effect::Ended(party, outcome) => {
                    if let Some(Call { token, .. }) = self.calls.remove(&party) {
                        say_to(&token, &Ended(outcome));
                        reply(token, Ok(Message::default()));
                    }
                }
                Effect::Release(party) => {
                    self.calls
                        .remove(&party)
                        .into_iter()
                        .for_each(|it| reply(it.token, Ok(Message::default())));
                }
                Effect::Write(write) => {
                    match &write {
                        Write::Erase(_) => crash::reached(Point::Finished),
                        Write::Put(record) => record.heuristics().for_each(|(resource, state)| {
                            say(format_args!(
                                "transaction {}: the branch at {resource:?} is {state}",
                                record.id
                            ));
                        }),
                    }
                    writes.push(write);
                }
            }
        }
        if !writes.is_empty() {
            self.writer.write(writes);
        }
    }
}

/// A party is sent at most four small pieces, for which there is room. If it has gone, the next
/// attempt to receive from it says so.
fn say_to(token: &Token, word: &impl Typed) {
    _ = Message::encode(word).and_then(|piece| token.try_send(piece));
}
