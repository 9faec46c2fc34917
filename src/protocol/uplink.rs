//! An endpoint's connection to the supervisor, on which any of its threads may speak.

use std::sync::{Arc, Mutex, MutexGuard};

use ringbus_ipc::fork::Fd;

use super::ToSupervisor;
use super::connection::Connection;
use crate::sync::lock;

#[derive(Debug, Default)]
pub(crate) struct Uplink(Mutex<Option<Connection>>);

impl Uplink {
    pub fn connection(&self) -> MutexGuard<'_, Option<Connection>> {
        lock(&self.0)
    }

    /// Does nothing without a supervisor: the next one is told everything afresh.
    pub fn send(&self, message: &ToSupervisor, fd: Option<Arc<Fd>>) {
        if let Some(connection) = &mut *self.connection() {
            connection.queue(message, fd);
            // The endpoint sends what is left before it sleeps, and finds a failure by reading.
            _ = connection.flush();
        }
    }
}
