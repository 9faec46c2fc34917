//! What the supervisor has said of where names lead, and whether that still holds.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::error::{Error, ErrorKind};
use crate::identity::ClientId;
use crate::link::{LinkId, Unstarted};
use crate::memory::pool::Pool;
use crate::name::same;
use crate::protocol::{Address, Standing};

/// Routes are all kept up to this many. After that, those that fall out of use are forgotten.
const KEEP: usize = 1 << 14;
const SWEEP_EVERY: usize = 1 << 12;

pub(crate) type RouteId = u32;

/// An address that has not been copied.
#[derive(Debug, Clone, Copy)]
pub(crate) enum To<'a> {
    Service(&'a str),
    Event(&'a str),
    Client(ClientId),
    Clients(Option<&'a str>),
}

impl To<'_> {
    pub fn address(self) -> Address {
        match self {
            Self::Service(name) => Address::Service(name.into()),
            Self::Event(name) => Address::Event(name.into()),
            Self::Client(client) => Address::Client(client),
            Self::Clients(name) => Address::Clients(name.map(Into::into)),
        }
    }
}

/// One instance of a service, or one receiver of notices.
#[derive(Debug, Clone)]
pub(crate) struct Hop {
    pub link: LinkId,
    pub peer: ClientId,
    /// The service or the flow, by the number that the peer gave it.
    pub id: u32,
    pub lossy: bool,
    /// The service to which this subscription's events go.
    pub service: Option<Arc<str>>,
    /// The supervisor that named it.
    pub epoch: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Freshness {
    Fresh,
    Stale,
    /// The supervisor was asked at this time.
    Asked(u64),
}

/// A request that waits to be sent again.
#[derive(Debug)]
pub(crate) struct Stranded {
    pub request: Unstarted,
    /// What became of the link that it was on, if that ended.
    pub cause: Option<Error>,
}

#[derive(Debug)]
pub(crate) struct Route {
    pub address: Address,
    pub freshness: Freshness,
    /// Whether a supervisor that knew the whole bus has ever answered.
    pub known: bool,
    pub refusal: Option<Error>,
    pub standing: Standing,
    pub hops: Vec<Hop>,
    /// The targets to which no link could be made.
    pub unreached: Vec<(ClientId, Error)>,
    /// The answers in a row that have named only instances that have closed.
    pub doubts: u8,
    pub window: usize,
    pub max_message: usize,
    /// The hop that was last chosen, which wins a tie because it is the likeliest to be awake.
    pub favourite: usize,
    /// New requests wait until this is empty, so that they do not overtake.
    pub backlog: VecDeque<Stranded>,
    /// The buffers that an event's present subscribers share.
    pub pool: Option<Pool>,
    used: bool,
}

impl Route {
    /// The service or the event.
    pub fn name(&self) -> &str {
        match &self.address {
            Address::Service(name) | Address::Event(name) => name,
            Address::Client(_) | Address::Clients(_) => "",
        }
    }

    pub fn is_event(&self) -> bool {
        matches!(self.address, Address::Event(_))
    }

    pub fn outdate(&mut self) {
        if self.freshness == Freshness::Fresh {
            self.freshness = Freshness::Stale;
        }
    }

    /// Removes the hops that no longer lead anywhere, and has the supervisor asked again.
    pub fn drop_hops(&mut self, useless: impl Fn(&Hop) -> bool) {
        let before = self.hops.len();
        self.hops.retain(|hop| !useless(hop));
        if self.hops.len() < before {
            self.pool = None;
            self.outdate();
        }
    }

    /// Why nothing can be sent, when there is no hop.
    pub fn dead_end(&self) -> Error {
        match (&self.address, self.unreached.first()) {
            (_, Some((_, error))) => error.clone(),
            (Address::Client(client), _) => {
                Error::new(ErrorKind::Denied, format!("client {client} ignores notices"))
            }
            _ => Error::new(ErrorKind::NoService, format!("no instance offers {:?}", self.name())),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Routes {
    routes: slab::Slab<Route>,
    services: HashMap<String, RouteId>,
    events: HashMap<String, RouteId>,
    clients: HashMap<Address, RouteId>,
    /// The route that was last looked up. Comparing one name is cheaper than hashing it.
    last: RouteId,
    sweep_at: usize,
}

impl Routes {
    #[inline]
    pub fn find(&mut self, to: To<'_>) -> Option<RouteId> {
        let last = self.routes.get(self.last as usize).map(|route| &route.address);
        self.last = match (to, last) {
            (To::Service(name), Some(Address::Service(last)))
            | (To::Event(name), Some(Address::Event(last)))
                if same(name.as_bytes(), last.as_bytes()) =>
            {
                self.last
            }
            _ => self.look_up(to)?,
        };
        Some(self.last)
    }

    fn look_up(&mut self, to: To<'_>) -> Option<RouteId> {
        let id = *match to {
            To::Service(name) => self.services.get(name),
            To::Event(name) => self.events.get(name),
            To::Client(_) | To::Clients(_) => self.clients.get(&to.address()),
        }?;
        self[id].used = true;
        Some(id)
    }

    pub fn add(&mut self, to: To<'_>) -> RouteId {
        let id = self.routes.insert(Route {
            address: to.address(),
            freshness: Freshness::Stale,
            known: false,
            refusal: None,
            standing: Standing::Open,
            hops: Vec::new(),
            unreached: Vec::new(),
            doubts: 0,
            window: 0,
            max_message: 0,
            favourite: 0,
            backlog: VecDeque::new(),
            pool: None,
            used: true,
        }) as RouteId;
        match to.address() {
            Address::Service(name) => self.services.insert(name, id),
            Address::Event(name) => self.events.insert(name, id),
            address => self.clients.insert(address, id),
        };
        id
    }

    pub fn remove(&mut self, id: RouteId) -> Address {
        let address = self.routes.remove(id as usize).address;
        match &address {
            Address::Service(name) => self.services.remove(name),
            Address::Event(name) => self.events.remove(name),
            address => self.clients.remove(address),
        };
        address
    }

    pub fn get_mut(&mut self, id: RouteId) -> Option<&mut Route> {
        self.routes.get_mut(id as usize)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Route> {
        self.routes.iter_mut().map(|(_, route)| route)
    }

    pub fn needs_sweeping(&self) -> bool {
        self.routes.len() > self.sweep_at.max(KEEP)
    }

    /// Removes the routes that have not been used since the last sweep, and are not `needed`.
    pub fn sweep(&mut self, needed: &HashSet<RouteId>) -> Vec<Address> {
        let mut idle = Vec::new();
        for (id, route) in &mut self.routes {
            let busy = !route.backlog.is_empty() || matches!(route.freshness, Freshness::Asked(_));
            if !std::mem::take(&mut route.used) && !busy && !needed.contains(&(id as RouteId)) {
                idle.push(id as RouteId);
            }
        }
        let forgotten = idle.into_iter().map(|id| self.remove(id)).collect();
        self.sweep_at = self.routes.len() + SWEEP_EVERY;
        forgotten
    }
}

impl Index<RouteId> for Routes {
    type Output = Route;

    #[inline]
    fn index(&self, id: RouteId) -> &Route {
        &self.routes[id as usize]
    }
}

impl IndexMut<RouteId> for Routes {
    #[inline]
    fn index_mut(&mut self, id: RouteId) -> &mut Route {
        &mut self.routes[id as usize]
    }
}
