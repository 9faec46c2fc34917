//! What the sessions of both drivers are made of.

use std::fmt;

use ringbus_transactions::Session;

use crate::connection::{Client, Connection};
use crate::pool::Lease;
use crate::store::Store;

pub enum Use<'t, C: Client> {
    Branch(Session<'t, Store<C>>),
    /// Outside a transaction. `None` only while the session is being dropped.
    Alone(Option<Lease<C>>),
}

impl<C: Client> Use<'_, C> {
    pub fn connection(&mut self) -> &mut Connection<C> {
        match self {
            Self::Branch(session) => session,
            Self::Alone(lease) => lease.as_mut().expect("a session has its lease until it ends"),
        }
    }

    /// The connection, if it is this session's to release.
    pub fn take_lease(&mut self) -> Option<Lease<C>> {
        match self {
            Self::Branch(_) => None,
            Self::Alone(lease) => lease.take(),
        }
    }
}

impl<C: Client> fmt::Debug for Use<'_, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Branch(session) => session.xid().fmt(f),
            Self::Alone(_) => f.write_str("outside a transaction"),
        }
    }
}
