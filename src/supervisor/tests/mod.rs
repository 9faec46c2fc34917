//! The state machine under a virtual clock. `Rig` plays the event loop, the endpoints and the
//! processes.

mod chaos;
mod endpoints;
mod lifecycle;
mod scaling;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use ringbus_ipc::process::Signal;
use ringbus_ipc::socket::PeerCredentials;

use super::manager::{Exit, Load, ProcessRecord, Serial};
use super::registry::Conn;
use super::router::Output;
use super::state::{Effect, Inherited, Input, SavedState, State};
use super::{Config, Policy, Server};
use crate::error::{ErrorKind, Refusal};
use crate::identity::ClientId;
use crate::protocol::{Address, Badge, Change, FromSupervisor, Grant, Order, Report, ToSupervisor};
use crate::status::ServerStatus;

const OWNER: u32 = 1000;
const MILLISECOND: u64 = 1_000_000;

struct Rig {
    state: State,
    now: u64,
    last_conn: Conn,
    ids: HashMap<Conn, ClientId>,
    mail: HashMap<Conn, Vec<FromSupervisor>>,
    /// The effects for which no other field stands.
    effects: Vec<Effect>,
    /// The processes that run, and the connections that they have made.
    processes: BTreeMap<Serial, (ProcessRecord, Vec<Conn>)>,
    signals: Vec<(Serial, Signal)>,
    loads: HashMap<ClientId, Load>,
    samples: usize,
    saved: SavedState,
}

fn service(name: &str) -> Address {
    Address::Service(name.into())
}

/// A server named "app", with the settings that `adjust` makes.
fn app(adjust: impl FnOnce(&mut Server)) -> Config {
    let mut server = Server::new("app", ["app"]);
    adjust(&mut server);
    Config { policy: Policy::default(), servers: vec![server] }
}

impl Rig {
    fn new(config: impl Into<Config>) -> Self {
        Self::start(1_000_000 * MILLISECOND, config.into(), Inherited::default())
    }

    fn start(now: u64, config: Config, inherited: Inherited) -> Self {
        let processes = inherited.adopted.iter().map(|old| (old.serial, (old.clone(), vec![])));
        let mut rig = Self {
            processes: processes.collect(),
            state: State::new(now, OWNER, config, inherited),
            now,
            last_conn: 0,
            ids: HashMap::new(),
            mail: HashMap::new(),
            effects: Vec::new(),
            signals: Vec::new(),
            loads: HashMap::new(),
            samples: 0,
            saved: SavedState::default(),
        };
        rig.handle(Input::Timer);
        rig
    }

    /// Kills this supervisor, and starts the next.
    fn succeed(self, config: impl Into<Config>) -> Self {
        let adopted = self.processes.into_values().map(|process| process.0).collect();
        let inherited = Inherited { endpoints: true, adopted, saved: self.saved };
        Self::start(self.now + MILLISECOND, config.into(), inherited)
    }

    fn handle(&mut self, input: Input) {
        let mut inputs = VecDeque::from([input]);
        while let Some(input) = inputs.pop_front() {
            for effect in self.state.handle(self.now, input) {
                match effect {
                    Effect::Connection(Output::Send(conn, message)) => {
                        if let FromSupervisor::Welcome { you, .. } = &message {
                            self.ids.insert(conn, you.id);
                        }
                        self.mail.entry(conn).or_default().push(message);
                    }
                    Effect::Start(serial, server) => {
                        let (pid, badge) = (serial as u32, Badge::from(serial) << 64);
                        let (fingerprint, started) = (server.fingerprint(), self.now);
                        let server = server.name.clone();
                        let process_record =
                            ProcessRecord { serial, server, pid, badge, fingerprint, started };
                        self.processes.insert(serial, (process_record.clone(), Vec::new()));
                        inputs.push_back(Input::Started(process_record));
                    }
                    Effect::Sample => {
                        self.samples += 1;
                        inputs.push_back(Input::Loads(self.loads.clone()));
                    }
                    Effect::Signal(serial, signal) => self.signals.push((serial, signal)),
                    Effect::Save(saved) => self.saved = saved,
                    other => self.effects.push(other),
                }
            }
        }
    }

    fn pass(&mut self, millis: u64) {
        let end = self.now + millis * MILLISECOND;
        while self.state.next_timer() <= end {
            self.now = self.now.max(self.state.next_timer());
            self.handle(Input::Timer);
            assert!(self.state.next_timer() > self.now, "the event loop would spin");
        }
        self.now = end;
    }

    /// Every user's own group has the user's number, and each is also in group 50.
    fn connect(&mut self, uid: u32) -> Conn {
        self.last_conn += 1;
        let credentials = PeerCredentials { pid: 1, uid, gid: uid, groups: vec![50] };
        self.handle(Input::Connected(self.last_conn, credentials));
        self.last_conn
    }

    fn say(&mut self, conn: Conn, message: ToSupervisor) {
        self.handle(Input::Message(conn, message));
    }

    fn hello(&mut self, uid: u32, resume: Option<ClientId>, badge: Option<Badge>) -> Conn {
        let conn = self.connect(uid);
        self.say(
            conn,
            ToSupervisor::Hello {
                resume,
                name: None,
                accepted: 0,
                badge,
                capabilities: Default::default(),
            },
        );
        conn
    }

    fn join(&mut self, uid: u32) -> Conn {
        self.hello(uid, None, None)
    }

    /// Takes the first message to `conn` that `pick` wants.
    fn take<T>(&mut self, conn: Conn, pick: impl Fn(FromSupervisor) -> Option<T>) -> Option<T> {
        let mail = self.mail.get_mut(&conn)?;
        let index = mail.iter().position(|message| pick(message.clone()).is_some())?;
        pick(mail.remove(index))
    }

    fn got(&mut self, conn: Conn, wanted: FromSupervisor) -> bool {
        self.take(conn, |message| (message == wanted).then_some(())).is_some()
    }

    fn is_stale(&mut self, conn: Conn) -> bool {
        self.got(conn, FromSupervisor::Stale { route: 0 })
    }

    fn is_drained(&mut self, serial: Serial) -> bool {
        self.got(self.processes[&serial].1[0], FromSupervisor::Drain)
    }

    /// Why `conn` has been closed, if it has.
    fn refusal(&mut self, conn: Conn) -> Option<ErrorKind> {
        let kind = self.take(conn, |message| match message {
            FromSupervisor::Refused(refusal) => Some(refusal.kind),
            _ => None,
        });
        assert_eq!(kind.is_some(), self.effects.contains(&Effect::Connection(Output::Close(conn))));
        kind
    }

    fn change(&mut self, conn: Conn, change: Change) -> Result<(), ErrorKind> {
        self.say(conn, ToSupervisor::Change(0, change));
        let done = self.take(conn, |message| match message {
            FromSupervisor::Done(_, result) => Some(result),
            _ => None,
        });
        done.expect("a change is answered").map_err(|refusal| refusal.kind)
    }

    fn advertise(&mut self, conn: Conn, name: &str) -> Result<(), ErrorKind> {
        let id = name.bytes().map(u32::from).sum();
        self.change(conn, Change::Advertise { id, name: name.into(), counters: Default::default() })
    }

    fn resolve(&mut self, conn: Conn, address: Address) -> Result<Grant, ErrorKind> {
        self.say(conn, ToSupervisor::Resolve { route: 0, address });
        let answer = self.take(conn, |message| match message {
            FromSupervisor::Route { answer, .. } => Some(answer),
            _ => None,
        });
        answer.expect("a route is answered").map_err(|refusal| refusal.kind)
    }

    /// The connections to which `address` leads.
    fn targets(&mut self, conn: Conn, address: Address) -> Vec<Conn> {
        let targets = self.resolve(conn, address).unwrap().targets;
        let conn = |id| self.state.router.registry().member(id).unwrap().conn;
        targets.iter().map(|target| conn(target.peer)).collect()
    }

    fn order(&mut self, order: Order) -> Conn {
        let conn = self.connect(OWNER);
        self.say(conn, ToSupervisor::Order(order));
        conn
    }

    fn reload(&mut self, config: impl Into<Config>) -> Conn {
        let conn = self.order(Order::Reload);
        assert!(self.effects.contains(&Effect::Reload(Some(conn))));
        self.handle(Input::Reloaded(Some(conn), Ok(config.into())));
        conn
    }

    /// How the order on `conn` has ended, if it has.
    fn outcome(&mut self, conn: Conn) -> Option<Result<(), Refusal>> {
        self.take(conn, |message| match message {
            FromSupervisor::Report(Ok(Report::Begun)) => None,
            FromSupervisor::Report(report) => Some(report.map(drop)),
            _ => None,
        })
    }

    fn running(&self) -> Vec<Serial> {
        self.processes.keys().copied().collect()
    }

    fn server(&self) -> ServerStatus {
        self.state.manager.status(self.now).remove(0)
    }

    /// Has a process connect, and offer `services`.
    fn serve(&mut self, serial: Serial, services: &[&str]) -> Conn {
        let conn = self.hello(OWNER, None, Some(self.processes[&serial].0.badge));
        self.processes.get_mut(&serial).unwrap().1.push(conn);
        services.iter().for_each(|name| self.advertise(conn, name).unwrap());
        conn
    }

    /// A bus whose processes all offer "x" and are ready.
    fn serving(config: Config) -> Self {
        let mut rig = Self::new(config);
        rig.running().into_iter().for_each(|serial| _ = rig.serve(serial, &["x"]));
        rig.pass(1000);
        rig
    }

    fn exit(&mut self, serial: Serial, status: i32) {
        for conn in self.processes.remove(&serial).unwrap().1 {
            self.handle(Input::Disconnected(conn));
        }
        let (how, last_output) = (format!("exited with status {status}"), Some("bye".into()));
        self.handle(Input::Exited(serial, Exit { clean: status == 0, how, last_output }));
    }
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}
