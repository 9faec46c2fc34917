//! A database as a resource: the statements that begin, prepare and settle its branches.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use ringbus::{Error, ErrorKind, Result};
use ringbus_transactions::{Completion, Failure, Fate, Participant, Resource, Vote, Xid};
use tokio_postgres::error::SqlState;

use crate::connection::{Canceller, Client, Connection};
use crate::pool::{Lease, Pool, lock};
use crate::{Options, SqlError};

/// The setting lasts as long as this transaction, so it shows whether a service has ended that.
const BEGIN: &str = "BEGIN; SET LOCAL ringbus.branch = 'open'";

/// After a failed statement, COMMIT and PREPARE TRANSACTION roll back and report success. Only their
/// command tag says so, and the driver does not give the tag. This query fails in that state.
const INSPECT: &str = "SELECT current_setting('ringbus.branch'), \
    pg_catalog.pg_current_xact_id_if_assigned(), current_user";

/// The part of that which needs no planning.
const SHOW_BRANCH: &str = "SHOW ringbus.branch; ";

/// A prepared transaction belongs to the role that prepared it, so a service's SET ROLE is undone.
/// The deferred triggers run first, as that role.
const RESET_ROLE: &str =
    "SET CONSTRAINTS ALL IMMEDIATE; SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; ";

/// The view lists the whole cluster's.
const LIST: &str = "SELECT gid FROM pg_catalog.pg_prepared_xacts \
    WHERE database = current_database() AND owner = current_user";

pub struct Store<C: Client> {
    pub pool: Arc<Pool<C>>,
    open: Mutex<HashMap<Xid, Arc<Canceller>>>,
    /// A prepared branch keeps its connection, and recovery has its own. Otherwise the branches that
    /// wait for its locks could take every connection, and leave none on which to commit it.
    prepared: Mutex<HashMap<Xid, Lease<C>>>,
    for_recovery: Mutex<Option<Connection<C>>>,
}

/// An open branch that can be committed.
struct Inspection {
    has_written: bool,
    has_changed_role: bool,
}

impl<C: Client> Store<C> {
    /// Connects, and starts recovery.
    pub fn start(
        options: &Options,
        connect: impl Fn() -> Result<Connection<C>, SqlError> + Send + Sync + 'static,
    ) -> Result<Participant<Self>> {
        let (pool, first) = Pool::open(options, Box::new(connect))?;
        let (open, prepared) = Default::default();
        let store = Self { pool: pool.into(), open, prepared, for_recovery: Some(first).into() };
        Participant::start(store, &options.bus)
    }

    fn inspect(&self, lease: &mut Lease<C>) -> Result<Inspection> {
        match lease.run(INSPECT).as_deref() {
            Ok([branch, id, role]) if branch == "open" => {
                let has_changed_role = *role != self.pool.origin.role;
                Ok(Inspection { has_written: !id.is_empty(), has_changed_role })
            }
            other => Err(cannot_commit(other.err())),
        }
    }

    /// Checks and prepares a branch that is known to have written, in one round trip.
    fn prepare_writer(&self, xid: Xid, mut lease: Lease<C>) -> Result<Vote> {
        lock(&self.open).remove(&xid);
        let prepared = lease.run(&format!("{SHOW_BRANCH}{RESET_ROLE}PREPARE TRANSACTION '{xid}'"));
        let is_sound = match prepared {
            Ok(values) => values == ["open"],
            Err(error) => {
                lease.roll_back();
                return Err(cannot_commit(Some(&error)));
            }
        };
        lock(&self.prepared).insert(xid, lease);
        if !is_sound {
            // If this fails, recovery rolls it back.
            _ = self.rollback(xid);
            return Err(cannot_commit(None));
        }
        Ok(Vote::Prepared)
    }

    /// Takes a branch that is to be committed, or rolls it back if it cannot be.
    fn close(&self, xid: Xid, mut lease: Lease<C>) -> Result<(Lease<C>, Inspection)> {
        lock(&self.open).remove(&xid);
        match self.inspect(&mut lease) {
            Ok(inspection) => Ok((lease, inspection)),
            Err(error) => {
                lease.roll_back();
                Err(error)
            }
        }
    }

    /// Runs `work` on recovery's connection, which is replaced after an error.
    fn recovering<T>(
        &self,
        work: impl FnOnce(&mut Connection<C>) -> Result<T, SqlError>,
    ) -> Result<T> {
        let mut kept = lock(&self.for_recovery);
        let mut connection = kept.take().map_or_else(|| self.pool.connect(), Ok)?;
        let result = work(&mut connection)?;
        *kept = Some(connection);
        Ok(result)
    }

    /// An error is not tried again here: a second attempt would find the branch missing if the first
    /// had succeeded, and that would pass for an operator's doing.
    fn settle(&self, verb: &str, xid: Xid) -> Result<Completion> {
        let sql = format!("{verb} PREPARED '{xid}'");
        let settle = |connection: &mut Connection<C>| match connection.run(&sql) {
            Ok(_) => Ok(Completion::Done),
            Err(it) if it.code() == Some(&SqlState::UNDEFINED_OBJECT) => Ok(Completion::Missing),
            Err(error) => Err(error),
        };
        let Some(mut lease) = lock(&self.prepared).remove(&xid) else {
            return self.recovering(settle);
        };
        let completion = settle(&mut lease)?;
        lease.give_back();
        Ok(completion)
    }
}

/// The error for a branch whose check has failed, or without an `error` has found another transaction.
fn cannot_commit(error: Option<&SqlError>) -> Error {
    let fault = match error {
        None => "a service ran its own COMMIT or ROLLBACK, which took effect by itself".into(),
        Some(error) if error.code() == Some(&SqlState::IN_FAILED_SQL_TRANSACTION) => {
            "one of its PostgreSQL statements failed".into()
        }
        Some(error) => error.to_string(),
    };
    Error::new(ErrorKind::Aborted, fault)
}

/// Runs a statement that ends the open transaction, even if it is refused.
fn end<C: Client>(mut lease: Lease<C>, sql: &str) -> Result<Lease<C>, SqlError> {
    match lease.run(sql) {
        Ok(_) => Ok(lease),
        Err(error) => {
            if error.is_refusal() {
                lease.release();
            }
            Err(error)
        }
    }
}

impl<C: Client> Resource for Store<C> {
    type Branch = Lease<C>;

    fn identity(&self) -> String {
        self.pool.origin.identity.clone()
    }

    fn begin(&self, xid: Xid) -> Result<Lease<C>> {
        let mut lease = self.pool.lease(BEGIN)?;
        lease.has_changed_rows = false;
        lock(&self.open).insert(xid, lease.canceller.clone());
        Ok(lease)
    }

    fn abort(&self, xid: Xid, lease: Lease<C>) {
        lock(&self.open).remove(&xid);
        lease.roll_back();
    }

    fn prepare(&self, xid: Xid, lease: Lease<C>) -> Result<Vote> {
        if lease.has_changed_rows {
            return self.prepare_writer(xid, lease);
        }
        let (lease, Inspection { has_written, has_changed_role }) = self.close(xid, lease)?;
        if !has_written {
            end(lease, "COMMIT")?.give_back();
            return Ok(Vote::ReadOnly);
        }
        let first = if has_changed_role { RESET_ROLE } else { "" };
        let lease = end(lease, &format!("{first}PREPARE TRANSACTION '{xid}'"))?;
        lock(&self.prepared).insert(xid, lease);
        Ok(Vote::Prepared)
    }

    fn commit_one_phase(&self, xid: Xid, lease: Lease<C>) -> Result<(), Failure> {
        let refused = |error: Error| Failure::new(Fate::RolledBack, error.message());
        let (lease, _) = self.close(xid, lease).map_err(refused)?;
        end(lease, "COMMIT").map(Lease::give_back).map_err(|error| {
            let fate = if error.is_refusal() { Fate::RolledBack } else { Fate::Unknown };
            Failure::new(fate, error.to_string())
        })
    }

    fn commit(&self, xid: Xid) -> Result<Completion> {
        self.settle("COMMIT", xid)
    }

    fn rollback(&self, xid: Xid) -> Result<Completion> {
        self.settle("ROLLBACK", xid)
    }

    fn recover(&self) -> Result<Vec<Xid>> {
        self.pool.close_old_connections();
        let earlier: Vec<Xid> = lock(&self.prepared).keys().copied().collect();
        let names = self.recovering(|connection| connection.run(LIST))?;
        let found: Vec<Xid> = names.iter().filter_map(|name| name.parse().ok()).collect();
        // Another process has settled these.
        for xid in earlier.iter().filter(|xid| !found.contains(xid)) {
            let lease = lock(&self.prepared).remove(xid);
            lease.into_iter().for_each(Lease::give_back);
        }
        Ok(found)
    }

    fn interrupt(&self, xid: Xid) {
        let canceller = lock(&self.open).get(&xid).cloned();
        canceller.iter().for_each(|it| it.cancel());
    }
}
