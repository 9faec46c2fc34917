//! Watching the calls of one service as they end. Start at [`Admin::trace`](crate::Admin::trace).

use std::collections::BTreeMap;
use std::fmt;
use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};

use ringbus_ipc::clock;
use ringbus_ipc::segment::View;

use crate::error::{Error, ErrorKind, Result};
use crate::identity::{ClientId, Peer};
use crate::protocol::connection::{Connection, Received};
use crate::protocol::journal::{self, Entry, Reader};
use crate::protocol::{FromSupervisor, Report, dial};

/// How a call ended at its instance. It prints as one lower-case word.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// The service replied.
    Replied,
    /// A one-way request was handled.
    Done,
    /// The service answered with a failure.
    Failed,
    /// The service passed the call on.
    Forwarded,
    /// The handler panicked, returned an error or dropped the call, or its answer could not be sent.
    Aborted,
    /// The caller's deadline or the service's time limit passed.
    Expired,
    /// The caller cancelled the call.
    Cancelled,
    /// The caller or the instance went away first.
    Disconnected,
    /// The request was not started, because it had expired or broke a rule or a limit.
    Refused,
}

impl Ending {
    const ALL: [Self; 9] = [
        Self::Replied,
        Self::Done,
        Self::Failed,
        Self::Forwarded,
        Self::Aborted,
        Self::Expired,
        Self::Cancelled,
        Self::Disconnected,
        Self::Refused,
    ];
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One call, as its instance noted it. No body is ever recorded.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TracedCall {
    /// When the instance took the request.
    pub started: SystemTime,
    /// How long it was until the handler returned or, if that deferred the call, until it ended.
    pub duration: Duration,
    /// The endpoint that called.
    pub caller: ClientId,
    /// Its process, or 0 if that is outside the supervisor's PID namespace.
    pub caller_pid: u32,
    /// The size of the request's body in bytes.
    pub request: u64,
    /// The size of the answer's body in bytes, or of all its pieces together.
    pub reply: u64,
    /// How it ended.
    pub ending: Ending,
}

impl TracedCall {
    /// The caller's user.
    pub fn caller_uid(&self) -> u32 {
        self.caller.uid
    }

    pub(crate) fn encode(&self) -> Entry {
        let Self { started, duration, caller, caller_pid, request, reply, ending } = *self;
        let started =
            clock::nanos(started.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default());
        let (uid, pid) = (caller.uid.into(), caller_pid.into());
        [started, clock::nanos(duration), uid, caller.serial, pid, request, reply, ending as u64]
    }

    fn decode(
        [started, duration, uid, serial, pid, request, reply, ending]: Entry,
    ) -> Option<Self> {
        Some(Self {
            started: SystemTime::UNIX_EPOCH + Duration::from_nanos(started),
            duration: Duration::from_nanos(duration),
            caller: ClientId { uid: uid as u32, serial },
            caller_pid: pid as u32,
            request,
            reply,
            ending: Ending::ALL.into_iter().find(|&known| known as u64 == ending)?,
        })
    }
}

/// What a trace has to tell of one instance.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Sighting {
    /// It notes every call that it starts from now on.
    Began,
    /// It cannot be traced, for this reason.
    Unable(Error),
    /// It has ended this call.
    Call(TracedCall),
    /// It has ended this many calls, whose entries were overwritten before they were read.
    Overwritten(u64),
    /// It has left, or no longer offers the service.
    Left,
}

/// A service that is being traced, for as long as this lives.
#[derive(Debug)]
pub struct Trace {
    connection: Connection,
    /// By endpoint and its number for the service.
    journals: BTreeMap<(ClientId, u32), (Peer, Reader)>,
    lost: Option<Error>,
}

impl Trace {
    pub(crate) fn new(connection: Connection) -> Self {
        Self { connection, journals: BTreeMap::new(), lost: None }
    }

    /// Waits for `pause`, and gives what has happened since the last time, with the instance that
    /// it concerns. Instances wake nobody, so that tracing adds no system call to a call. Each
    /// keeps about its last 16,000 calls.
    ///
    /// # Errors
    /// [`ErrorKind::NoSupervisor`] once the supervisor has gone, and [`ErrorKind::Denied`] once
    /// this user is no longer an administrator. What was noted until then comes first.
    pub fn poll(&mut self, pause: Duration) -> Result<Vec<(Peer, Sighting)>> {
        self.lost.clone().map_or(Ok(()), Err)?;
        let (deadline, mut seen) = (clock::after(pause), Vec::new());
        while self.lost.is_none() {
            match dial::next(&mut self.connection, deadline) {
                Ok(received) => self.handle_message(received, &mut seen),
                Err(error) if error.kind() == ErrorKind::TimedOut => break,
                Err(error) => self.lost = Some(error),
            }
        }
        self.read(None, &mut seen);
        Ok(seen)
    }

    fn handle_message(
        &mut self,
        (message, fd): Received<FromSupervisor>,
        seen: &mut Vec<(Peer, Sighting)>,
    ) {
        match message {
            FromSupervisor::Report(Ok(Report::Journal { instance, service, next })) => {
                let opened = next.map_err(Error::from).and_then(|next| {
                    let fd = fd.ok_or_else(crate::link::out_of_descriptors)?;
                    Ok(Reader::new(View::open(fd.as_fd(), journal::SIZE..=journal::SIZE)?, next))
                });
                let sighting = opened.map_or_else(Sighting::Unable, |reader| {
                    self.journals.insert((instance.id, service), (instance.clone(), reader));
                    Sighting::Began
                });
                seen.push((instance, sighting));
            }
            FromSupervisor::Report(Ok(Report::Left(client))) => self.read(Some(client), seen),
            FromSupervisor::Report(Err(refusal)) => self.lost = Some(refusal.into()),
            _ => {}
        }
    }

    /// Empties the journals, and lets go of those that are closed or whose endpoint is `gone`.
    fn read(&mut self, gone: Option<ClientId>, seen: &mut Vec<(Peer, Sighting)>) {
        self.journals.retain(|_, (instance, reader)| {
            let last = gone == Some(instance.id) || reader.is_closed();
            let (missed, entries) = reader.take();
            let sightings = (missed > 0).then_some(Sighting::Overwritten(missed)).into_iter();
            let calls = entries.into_iter().filter_map(TracedCall::decode).map(Sighting::Call);
            let sightings = sightings.chain(calls).chain(last.then_some(Sighting::Left));
            seen.extend(sightings.map(|sighting| (instance.clone(), sighting)));
            !last
        });
    }
}
