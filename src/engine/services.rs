//! The services that an endpoint offers, and their counters.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use ringbus_ipc::clock;

use super::meter::{Journal, Meter, Timed};
use crate::error::{Error, Result};
use crate::name;
use crate::net::control::Control;
use crate::policy::BusPolicy;
use crate::protocol::counters::{Kind, service};
use crate::protocol::{Switch, ToSupervisor};

/// The low bits of a service's number are its place in the table, and the rest tell it from
/// earlier services in that place.
const INDEX_BITS: u32 = 20;
/// Calls are timed about this often, and at least one in `MAX_STRIDE` is.
const SAMPLE_INTERVAL: u64 = 1_000_000;
const MAX_STRIDE: u32 = 1024;

#[inline]
pub(crate) fn index(id: u32) -> usize {
    (id & ((1 << INDEX_BITS) - 1)) as usize
}

#[derive(Debug)]
pub(crate) struct Service {
    pub id: u32,
    pub name: Arc<str>,
    pub meter: Meter,
    pub running: bool,
    /// It only runs the one-way requests that were sent before it was withdrawn.
    pub withdrawn: bool,
    pub max_request: usize,
    pub time_limit: Option<Duration>,
    until_sample: u32,
    stride: u32,
    sampled_at: u64,
}

impl Service {
    fn adopt(&mut self, policy: &BusPolicy) {
        self.max_request = policy.max_request(&self.name);
        self.time_limit = policy.service(&self.name).and_then(|own| own.time_limit);
    }

    /// Counts the start of a call. Returns something if this one is to be timed.
    #[inline(always)]
    pub fn start(&mut self, request: usize) -> Option<Timed> {
        self.running = true;
        self.meter.record.add(service::CALLS, 1);
        self.meter.record.set(service::RUNNING, 1);
        self.until_sample -= 1;
        (self.until_sample == 0).then(|| Timed { started: self.sample(), request })
    }

    #[cold]
    fn sample(&mut self) -> u64 {
        let now = clock::now();
        let gap = now - std::mem::replace(&mut self.sampled_at, now);
        let stride = u64::from(self.stride) * SAMPLE_INTERVAL / gap.max(1);
        // A trace is a stride of one, so the calls of a service that has none never test for it.
        let most = if self.meter.journal.is_some() { 1 } else { MAX_STRIDE };
        self.stride = stride.clamp(1, (2 * self.stride).min(most).into()) as u32;
        self.until_sample = self.stride;
        now
    }

    #[inline(always)]
    pub fn finish(&mut self) {
        self.meter.record.set(service::RUNNING, 0);
    }

    fn trace(&mut self, control: &Control) -> Result<Arc<Journal>> {
        let journal =
            self.meter.journal.take().map_or_else(|| Journal::new(&control.budget), Ok)?;
        (self.meter.journal, self.until_sample) = (Some(journal.clone()), 1);
        Ok(journal)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Services {
    table: slab::Slab<Service>,
    by_name: HashMap<Arc<str>, u32>,
    withdrawn: Vec<u32>,
    added: u32,
    /// The policy from which the services have their limits.
    policy: u32,
}

impl Services {
    pub fn add(&mut self, control: &Control, name: &str) -> Result<u32> {
        name::check("service", name)?;
        if self.by_name.contains_key(name) {
            return Err(Error::invalid(format!("this endpoint offers {name:?} already")));
        }
        let most = control.policy.limits().max_names;
        if self.table.len() >= most {
            return Err(Error::limit(
                "the endpoint cannot have another service",
                "max_names",
                most,
            ));
        }
        self.added = self.added.wrapping_add(1);
        let id = self.added << INDEX_BITS | self.table.vacant_key() as u32;
        let record = control.counter_pages.record(Kind::Service, &[(service::ID, id.into())])?;
        let mut service = Service {
            id,
            name: name.into(),
            meter: Meter { record: Arc::new(record), journal: None },
            running: false,
            withdrawn: false,
            max_request: 0,
            time_limit: None,
            until_sample: 1,
            stride: 1,
            sampled_at: 0,
        };
        service.adopt(&control.policy);
        self.by_name.insert(service.name.clone(), id);
        self.table.insert(service);
        Ok(id)
    }

    pub fn withdraw_by_name(&mut self, name: &str) -> Result<u32> {
        let id = self.by_name.get(name).copied();
        let id =
            id.ok_or_else(|| Error::invalid(format!("this endpoint does not offer {name:?}")))?;
        self.withdraw(id);
        Ok(id)
    }

    #[inline(always)]
    pub fn get(&self, id: u32) -> Option<&Service> {
        self.table.get(index(id)).filter(|service| service.id == id)
    }

    /// A service that is known to be there, since it is running or was just looked up.
    #[inline(always)]
    pub fn known(&mut self, id: u32) -> &mut Service {
        &mut self.table[index(id)]
    }

    pub fn withdraw(&mut self, id: u32) {
        if let Some(service) = self.table.get_mut(index(id)).filter(|service| service.id == id)
            && !std::mem::replace(&mut service.withdrawn, true)
        {
            self.by_name.remove(&service.name);
            self.withdrawn.push(id);
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    pub fn any_withdrawn(&self) -> bool {
        !self.withdrawn.is_empty()
    }

    /// Removes the withdrawn services that are not running, and returns their numbers.
    pub fn remove_withdrawn(&mut self) -> Vec<u32> {
        let idle: Vec<_> =
            self.withdrawn.extract_if(.., |id| !self.table[index(*id)].running).collect();
        idle.iter().for_each(|&id| _ = self.table.remove(index(id)));
        idle
    }

    /// Does what the supervisor has said about tracing.
    pub fn switch_traces(&mut self, control: &mut Control) {
        for switch in std::mem::take(&mut control.switches) {
            match switch {
                Switch::On { service, reader } if self.get(service).is_some() => {
                    let journal = self.known(service).trace(control);
                    let fd = journal.as_ref().ok().map(|journal| journal.fd.clone());
                    let next = journal.map(|journal| journal.written()).map_err(Into::into);
                    control.uplink.send(&ToSupervisor::Journal { service, reader, next }, fd);
                }
                Switch::Off { service } if self.get(service).is_some() => {
                    self.known(service).meter.journal = None;
                }
                Switch::AllOff => {
                    self.table.iter_mut().for_each(|(_, service)| service.meter.journal = None);
                }
                _ => {}
            }
        }
    }

    /// Takes up the limits of the latest policy.
    pub fn adopt(&mut self, control: &Control) {
        if std::mem::replace(&mut self.policy, control.policy_version) != control.policy_version {
            self.table.iter_mut().for_each(|(_, service)| service.adopt(&control.policy));
        }
    }
}
