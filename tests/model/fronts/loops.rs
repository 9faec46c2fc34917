//! The three ways to drive a blocking endpoint: `run`, a loop on `turn`, and a foreign loop.

use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use ringbus::{Builder, Endpoint, ErrorKind, Interest, Result, Turn};
use ringbus_ipc::simulation::Wanted;

use super::operations::{Client, Handles};
use super::{Mailbox, control_service};
use crate::history::{Who, history};
use crate::scheduler;
use crate::steps::{Fault, Front, Listen, Op};
use crate::verdict::require;

pub fn live(who: Who, mut front: Front, builder: &Builder, mailbox: &Arc<Mailbox>) {
    let endpoint = builder.connect().expect("there is a supervisor");
    mailbox.stopper.set(endpoint.stopper()).unwrap();
    let mut handles = Handles::default();
    if front == Front::Run {
        handles = run(who, &endpoint, mailbox);
        // It can still be a client.
        front = Front::Turn { watches: false };
        history().members[who].front = front;
    } else {
        history().joined(who, endpoint.id());
    }
    let client = Client::new(who, &endpoint, handles);
    let random = fastrand::Rng::with_seed(who as u64);
    Loop { who, endpoint: &endpoint, client, random }.until_told_to_leave(front, mailbox);
}

fn perform(client: &mut Client<'_>, op: Op, fault: Option<Fault>) {
    fault.inspect(|_| scheduler::inject(fault));
    client.perform(op);
    fault.inspect(|_| scheduler::inject(None));
}

/// Stays in `run` until it is stopped, and does its operations in the handler of a service.
fn run(who: Who, endpoint: &Endpoint, mailbox: &Arc<Mailbox>) -> Handles {
    let mut client = Client::new(who, endpoint, Handles::default());
    client.perform(Op::Listen(Listen::Handle));
    let handles = Arc::new(Mutex::new(client.wind_up()));
    let (shared, mailbox) = (handles.clone(), mailbox.clone());
    let control = move |request: &ringbus::Request<'_>| {
        // Inside another handler, an operation could wait for that one.
        while history().members[who].handlers == 0
            && let Some((op, fault)) = mailbox.pop()
        {
            if let Op::Drain(_) | Op::Leave { .. } = op {
                history().stopping(who);
                request.endpoint().stopper().stop();
                mailbox.ops.lock().unwrap().push_front((op, fault));
                break;
            }
            let mut handles = shared.lock().unwrap();
            let mut client = Client::new(who, request.endpoint(), std::mem::take(&mut handles));
            perform(&mut client, op, fault);
            *handles = client.wind_up();
        }
        Ok(())
    };
    endpoint.advertise(&control_service(who), control).expect("it has no other names yet");
    history().joined(who, endpoint.id());
    let result = endpoint.run();
    require!(history().members[who].asked_to_stop, "outcomes", "e{who} leaves `run` unasked");
    history().drained(who, &result);
    std::mem::take(&mut handles.lock().unwrap())
}

struct Loop<'e> {
    who: Who,
    endpoint: &'e Endpoint,
    client: Client<'e>,
    random: fastrand::Rng,
}

impl Loop<'_> {
    fn until_told_to_leave(mut self, front: Front, mailbox: &Mailbox) {
        let (mut doorbell, other_end) = UnixStream::pair().unwrap();
        mailbox.doorbell.set(other_end).unwrap();
        let descriptor = (front == Front::Foreign).then(|| self.endpoint.descriptor().unwrap());
        if front == (Front::Turn { watches: true }) {
            self.endpoint.watch(&doorbell, Interest::Read).unwrap();
        }
        // Signals come only while the loop's own turn sleeps.
        self.endpoint.set_interruptible(true);
        loop {
            while let Some((op, fault)) = mailbox.pop() {
                match op {
                    Op::Leave { .. } => return history().leaving(self.who),
                    Op::Probe => self.probe(),
                    op => perform(&mut self.client, op, fault),
                }
            }
            let turn = match descriptor {
                Some(descriptor) if !scheduler::poll(Wanted::input(descriptor)) => continue,
                Some(_) => self.endpoint.try_turn(),
                None => self.endpoint.turn(),
            };
            if turn.as_ref().is_ok_and(|turn| turn.ready().contains(&doorbell.as_raw_fd())) {
                _ = doorbell.read(&mut [0; 256]).unwrap();
            }
            self.after(turn);
        }
    }

    /// Does at most one thing, and sometimes nothing, since the rest must end the next wait too.
    fn after(&mut self, turn: Result<Turn>) {
        let is_stopping = turn.map(|turn| turn.is_stopping()).unwrap_or_else(|error| {
            require!(error.kind() == ErrorKind::Interrupted, "outcomes", "a turn fails: {error:?}");
            false
        });
        self.client.resume_sending();
        if self.random.u8(..4) == 0 {
            return;
        }
        if is_stopping && !history().members[self.who].has_drained {
            self.client.perform(Op::Drain(self.random.choice([0, 300]).unwrap()));
        } else {
            self.client.collect_one(self.random.usize(..64));
        }
    }

    fn probe(&mut self) {
        let turn = self.endpoint.try_turn();
        self.after(turn);
        while self.client.collect_one(0) {}
    }
}
