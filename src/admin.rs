//! An operator's connection to a supervisor.

use std::path::Path;
use std::time::Duration;

use ringbus_ipc::clock;

use crate::error::{Error, ErrorKind, Result};
use crate::protocol::connection::Connection;
use crate::protocol::{FromSupervisor, Order, Report, ToSupervisor, dial};
use crate::status::Status;

/// How long a supervisor may take over an order that needs no waiting.
const PROMPT: Duration = Duration::from_secs(10);

/// Looks at a bus and controls it. Only the users in [`Access::admin`](crate::supervisor::Access),
/// the supervisor's own user and root may.
///
/// # Errors
/// Every method gives [`ErrorKind::Denied`] to anyone else, [`ErrorKind::NoSupervisor`] if the
/// supervisor has gone, and [`ErrorKind::TimedOut`] if it does not answer.
#[derive(Debug)]
pub struct Admin {
    connection: Connection,
    /// Orders that timed out, whose reports must not pass for a later order's.
    unanswered: usize,
}

impl Admin {
    /// Connects to the supervisor of the bus in `directory`.
    pub fn connect(directory: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { connection: dial::dial(directory.as_ref())?, unanswered: 0 })
    }

    /// The bus as it is now.
    pub fn status(&mut self) -> Result<Status> {
        match self.order(Order::Status, PROMPT)? {
            Report::Status(status) => Ok(*status),
            _ => Err(Error::new(ErrorKind::Protocol, "the supervisor did not report a status")),
        }
    }

    /// Holds new calls to `service` at their callers, as a full window would.
    /// Gives [`ErrorKind::NoService`] if nothing offers it.
    pub fn pause(&mut self, service: &str) -> Result<()> {
        self.order(Order::Pause(service.into()), PROMPT).map(drop)
    }

    /// Releases the callers of `service`.
    pub fn resume(&mut self, service: &str) -> Result<()> {
        self.order(Order::Resume(service.into()), PROMPT).map(drop)
    }

    fn order(&mut self, order: Order, timeout: Duration) -> Result<Report> {
        self.connection.queue(&ToSupervisor::Order(order), None);
        self.unanswered += 1;
        let deadline = clock::after(timeout);
        loop {
            if let (FromSupervisor::Report(report), _) = dial::next(&mut self.connection, deadline)?
            {
                self.unanswered -= 1;
                if self.unanswered == 0 {
                    return Ok(report?);
                }
            }
        }
    }
}
