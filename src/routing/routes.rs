//! What the supervisor has said of where names lead, and whether that still holds.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::error::{Error, ErrorKind};
use crate::hint::out_of_line;
use crate::identity::ClientId;
use crate::link::LinkId;
use crate::name::same;
use crate::protocol::{Address, Standing};
use crate::wire::Capabilities;

/// Routes are all kept up to this many. After that, those that fall out of use are forgotten.
const KEEP: usize = 1 << 14;
const SWEEP_EVERY: usize = 1 << 12;
pub(crate) const RECENT_BITS: u32 = 8;

pub(crate) type RouteId = u32;

/// The link of a recipient to which there is none.
pub(crate) const NO_LINK: LinkId = LinkId::MAX;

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
pub(crate) struct Recipient {
    pub link: LinkId,
    pub peer: ClientId,
    /// The service or the flow, by the number that the peer gave it.
    pub id: u32,
    pub lossy: bool,
    /// The service to which this subscription's events go.
    pub service: Option<Arc<str>>,
    /// Which of the endpoint's successive supervisors named it.
    pub supervisor: u32,
    /// What the peer has announced, if it has no link.
    pub capabilities: Capabilities,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Freshness {
    Fresh,
    Stale,
    /// The supervisor was asked at this time.
    Asked(u64),
}

/// An instance of a service, with everything that a request to it has to be checked against.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Binding {
    pub link: LinkId,
    /// The service, by the number that the instance gave it.
    pub service: u32,
    pub window: usize,
    pub max_message: usize,
    /// Whether the service has other instances.
    pub has_alternatives: bool,
}

#[derive(Debug)]
pub(crate) struct Route {
    pub address: Address,
    pub freshness: Freshness,
    /// Whether a supervisor that knew the whole bus has ever answered.
    pub known: bool,
    pub refusal: Option<Error>,
    pub standing: Standing,
    pub recipients: Vec<Recipient>,
    /// The targets to which no link could be made.
    pub unreached: Vec<(Recipient, Error)>,
    /// The answers in a row that have named only instances that have closed.
    pub doubts: u8,
    pub window: usize,
    pub max_message: usize,
    /// The recipient that was last chosen, which wins a tie because it is the likeliest to be awake.
    pub favourite: usize,
    /// Requests wait to be sent again. New ones wait behind them, so that they do not overtake.
    pub backlogged: bool,
    /// What this process lacks to send those, although it has a link. New ones then fail with it.
    pub shortage: Option<Error>,
    binding: Option<Binding>,
    used: bool,
}

impl Route {
    #[inline(always)]
    fn unbound(&mut self) -> &mut Self {
        self.binding = None;
        self
    }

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

    /// Removes the recipients that no longer lead anywhere, and has the supervisor asked again.
    pub fn drop_recipients(&mut self, useless: impl Fn(&Recipient) -> bool) {
        let before = self.recipients.len();
        self.recipients.retain(|recipient| !useless(recipient));
        if self.recipients.len() < before {
            self.outdate();
        }
    }

    /// Why nothing can be sent, when there is no recipient.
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

/// Every mutable access to a route clears its binding, so no binding can outlive a change.
#[derive(Debug)]
pub(crate) struct Routes {
    routes: slab::Slab<Route>,
    services: HashMap<String, RouteId>,
    events: HashMap<String, RouteId>,
    clients: HashMap<Address, RouteId>,
    /// A cache in front of the maps, indexed by a hash that is cheap because it may collide.
    recent: [RouteId; 1 << RECENT_BITS],
    sweep_at: usize,
}

impl Default for Routes {
    fn default() -> Self {
        let (routes, services, events, clients, sweep_at) = Default::default();
        Self { routes, services, events, clients, recent: [0; _], sweep_at }
    }
}

/// A name's place in a small cache.
#[inline(always)]
pub(crate) fn recent_index(name: &str) -> usize {
    let bytes = name.as_bytes();
    let ends = match (bytes.first_chunk(), bytes.last_chunk(), bytes) {
        (Some(&first), Some(&last), _) => {
            u64::from_ne_bytes(first) ^ u64::from_ne_bytes(last).rotate_left(29)
        }
        (_, _, &[first, .., second_last, last]) => {
            u64::from(u32::from_ne_bytes([first, second_last, last, bytes.len() as u8]))
        }
        _ => bytes.last().map_or(0, |&last| last.into()),
    };
    (ends.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (u64::BITS - RECENT_BITS)) as usize
}

impl Routes {
    #[inline(always)]
    pub fn find(&mut self, to: To<'_>) -> Option<RouteId> {
        let (To::Service(name) | To::Event(name)) = to else {
            return out_of_line(move || self.look_up(to));
        };
        let index = recent_index(name);
        if let Some(route) = self.routes.get_mut(self.recent[index] as usize)
            && let (To::Service(_), Address::Service(known)) | (To::Event(_), Address::Event(known)) =
                (to, &route.address)
            && same(name.as_bytes(), known.as_bytes())
        {
            route.used = true;
        } else {
            let this = &mut *self;
            self.recent[index] = out_of_line(move || this.look_up(to))?;
        }
        Some(self.recent[index])
    }

    /// The route to a service that was used lately, with its [binding](Self::binding).
    #[inline(always)]
    pub fn recent_binding(&mut self, service: &str) -> Option<(RouteId, Binding)> {
        let id = self.recent[recent_index(service)];
        let route = self.routes.get_mut(id as usize)?;
        let Address::Service(known) = &route.address else { return None };
        if !same(service.as_bytes(), known.as_bytes()) {
            return None;
        }
        route.used = true;
        Some((id, route.binding?))
    }

    fn look_up(&mut self, to: To<'_>) -> Option<RouteId> {
        let id = *match to {
            To::Service(name) => self.services.get(name),
            To::Event(name) => self.events.get(name),
            To::Client(_) | To::Clients(_) => self.clients.get(&to.address()),
        }?;
        self.routes[id as usize].used = true;
        Some(id)
    }

    /// The instance that was last chosen, if nothing about the route has changed since.
    #[inline(always)]
    pub fn binding(&self, id: RouteId) -> Option<Binding> {
        self[id].binding
    }

    pub fn bind(&mut self, id: RouteId, binding: Binding) {
        self[id].binding = Some(binding);
    }

    pub fn add(&mut self, to: To<'_>) -> RouteId {
        let id = self.routes.insert(Route {
            address: to.address(),
            freshness: Freshness::Stale,
            known: false,
            refusal: None,
            standing: Standing::Open,
            recipients: Vec::new(),
            unreached: Vec::new(),
            doubts: 0,
            window: 0,
            max_message: 0,
            favourite: 0,
            backlogged: false,
            shortage: None,
            binding: None,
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

    pub fn get(&self, id: RouteId) -> Option<&Route> {
        self.routes.get(id as usize)
    }

    pub fn get_mut(&mut self, id: RouteId) -> Option<&mut Route> {
        self.routes.get_mut(id as usize).map(Route::unbound)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Route> {
        self.routes.iter_mut().map(|(_, route)| route.unbound())
    }

    pub fn needs_sweeping(&self) -> bool {
        self.routes.len() > self.sweep_at.max(KEEP)
    }

    /// Removes the routes that have not been used since the last sweep, and are not `needed`.
    pub fn sweep(&mut self, needed: &HashSet<RouteId>) -> Vec<Address> {
        let mut idle = Vec::new();
        for (id, route) in &mut self.routes {
            let busy = route.backlogged || matches!(route.freshness, Freshness::Asked(_));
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
        self.routes[id as usize].unbound()
    }
}
