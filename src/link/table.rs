//! An endpoint's links, and which of them it looks at.
//!
//! A link is active while it is in use. Once it falls silent it is parked: the peer is asked to
//! ring, and the link costs nothing until it does.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use foldhash::HashMap;
use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::fork::Fd;
use ringbus_ipc::layout::OVERSUBSCRIPTION;
use ringbus_ipc::poll::{Interest, Poller};
use ringbus_ipc::segment::Segment;
use ringbus_ipc::socket::Socket;
use ringbus_ipc::{bell, wait};

use super::opener::BUSY;
use super::packet::{self, tag};
use super::{Link, Stage, polling};
use crate::crash::{self, Point};
use crate::error::{Error, Result};
use crate::identity::{ClientId, Peer};
use crate::memory::budget::{Budget, Charge};
use crate::memory::counters::CounterPages;
use crate::protocol::{LinkTerms, PAGE, Role};

/// A link that has sent nothing for this long gives back the memory that a burst made it take.
const TRIM_AFTER: u64 = 1_000_000_000;

/// How often suspended links are tried again.
const RESUME_AFTER: u64 = 50_000_000;

/// A link's socket is read to its end before one sleep in this many. A prime, so that no
/// pattern in the reports can keep missing it.
const THOROUGH_EVERY: u64 = 17;

pub(crate) type LinkId = usize;

/// What the table keeps with each link.
#[derive(Debug, Default)]
pub(super) struct Schedule {
    /// Its place in the order in which the links were made.
    serial: u64,
    /// For an accepted link, the id and the serial of the one that its opener had made before.
    predecessor: Option<(LinkId, u64)>,
    active: bool,
    /// It has been used since silent links were last parked.
    pub used: bool,
    /// Its socket is readable. Reading can wait until the frames that it rang for are dealt with.
    rung: bool,
    /// If a batch has written to it and not woken its peer, the position of its first request.
    unwoken: Option<u64>,
    /// How much it had sent at the last check for extra memory, and when it was last trimmed.
    checked_at: u64,
    trimmed_at: u64,
}

/// Shows callers how many handlers are running.
#[derive(Debug, Default)]
pub(crate) struct Load {
    /// Made for the first caller.
    page: Option<(Segment, Fd, Charge)>,
    handlers: u64,
}

impl Load {
    #[inline(always)]
    pub fn set(&mut self, handlers: u64) {
        self.handlers = handlers;
        if let Some((page, ..)) = &self.page {
            // Relaxed: a hint for choosing among instances.
            page.word(BUSY).store(handlers, Ordering::Relaxed);
        }
    }
}

#[derive(Debug)]
pub(crate) struct Links {
    links: slab::Slab<Link>,
    active: Vec<LinkId>,
    opened: HashMap<ClientId, LinkId>,
    /// The newest accepted link of each opener.
    accepted: HashMap<ClientId, LinkId>,
    last_serial: u64,
    /// Whether a link has been accepted since this was last cleared.
    pub has_newcomer: bool,
    /// By their serials, the accepted links whose openers have gone.
    orphans: BTreeMap<u64, LinkId>,
    poller: Arc<Poller>,
    /// What is added to a link's id to make its key in the poller.
    key_base: u64,
    budget: Arc<Budget>,
    counter_pages: Arc<CounterPages>,
    load: Load,
    takes_requests: bool,
    batching: bool,
    /// The links that a batch has written to and not woken.
    unwoken: Vec<LinkId>,
    pub trim_at: u64,
    /// The suspended links, whose sockets are not watched.
    suspended: Vec<LinkId>,
    pub resume_at: u64,
    /// When a link was last suspended, so that one shortage is logged once.
    suspended_at: Option<u64>,
}

impl Links {
    pub fn new(
        poller: Arc<Poller>,
        key_base: u64,
        budget: Arc<Budget>,
        counter_pages: Arc<CounterPages>,
    ) -> Self {
        crate::wire::deadline::calibrate();
        Self {
            links: slab::Slab::new(),
            active: Vec::new(),
            opened: HashMap::default(),
            accepted: HashMap::default(),
            last_serial: 0,
            has_newcomer: false,
            orphans: BTreeMap::new(),
            poller,
            key_base,
            budget,
            counter_pages,
            load: Load::default(),
            takes_requests: true,
            batching: false,
            unwoken: Vec::new(),
            trim_at: NEVER,
            suspended: Vec::new(),
            resume_at: NEVER,
            suspended_at: None,
        }
    }

    /// After an error, nothing has been sent on the socket.
    pub fn add(
        &mut self,
        socket: &Arc<Socket>,
        peer: Peer,
        role: Role,
        terms: LinkTerms,
    ) -> Result<LinkId> {
        let key = self.key_base + self.links.vacant_key() as u64;
        (self.poller.add(socket.as_fd(), key, Interest::READ))
            .map_err(|cause| Error::system("watch a link", cause))?;
        let link = self.make(socket, peer, role, terms);
        let mut link = link.inspect_err(|_| self.poller.remove(socket.as_fd()))?;
        self.last_serial += 1;
        link.schedule.serial = self.last_serial;
        self.has_newcomer |= role == Role::Acceptor;
        let peer = link.peer.id;
        let id = self.links.insert(link);
        if role == Role::Opener {
            self.opened.insert(peer, id);
        } else if let Some(older) = self.accepted.insert(peer, id) {
            self.links[id].schedule.predecessor = Some((older, self.links[older].schedule.serial));
            // This finds its end, or what it lacks to be read that far.
            self.reported(older, true);
        }
        self.activate(id).read_socket(|_| false);
        if self.predecessor(id).is_some_and(Link::may_be_unreadable) {
            self.links[id].suspend_behind_predecessor();
        }
        Ok(id)
    }

    fn predecessor(&self, id: LinkId) -> Option<&Link> {
        let (older, serial) = self.links[id].schedule.predecessor?;
        self.links.get(older).filter(|link| link.schedule.serial == serial)
    }

    fn make(
        &mut self,
        socket: &Arc<Socket>,
        peer: Peer,
        role: Role,
        terms: LinkTerms,
    ) -> Result<Link> {
        if role == Role::Acceptor && self.load.page.is_none() {
            self.load.page = Some(self.budget.account(PAGE).create(PAGE)?);
            self.load.set(self.load.handlers);
        }
        let mut link =
            Link::new(socket.clone(), peer, role, terms, &self.budget, &self.counter_pages)?;
        if let (Role::Acceptor, Some((_, page, _))) = (role, &self.load.page) {
            // Without the page, the opener takes this instance to be busy.
            _ = packet::send(socket, tag::LOAD, 0, Some(page));
            if !self.takes_requests {
                link.sleeper.close(&link.own);
                bell::barrier();
            }
        }
        Ok(link)
    }

    pub fn remove(&mut self, id: LinkId) -> Link {
        let link = self.links.remove(id);
        self.poller.remove(link.socket.as_fd());
        self.orphans.remove(&link.schedule.serial);
        self.active.retain(|&active| active != id);
        self.unwoken.retain(|&unwoken| unwoken != id);
        self.suspended.retain(|&suspended| suspended != id);
        let by_peer = if link.role == Role::Opener { &mut self.opened } else { &mut self.accepted };
        if by_peer.get(&link.peer.id) == Some(&id) {
            by_peer.remove(&link.peer.id);
        }
        link
    }

    /// Stops looking at a link that has been suspended, until it is [resumed](Self::resume).
    pub fn set_aside(&mut self, id: LinkId) {
        let (link, now) = (&mut self.links[id], clock::now());
        if self.suspended_at.replace(now).is_none_or(|last| now > last + TRIM_AFTER)
            && let Some(cause) = &link.shortage.cause
        {
            tracing::warn!("what {} has sent must wait: {cause}", link.name());
        }
        self.poller.remove(link.socket.as_fd());
        link.schedule.active = false;
        self.active.retain(|&active| active != id);
        if !self.suspended.contains(&id) {
            self.suspended.push(id);
        }
        self.resume_at = self.resume_at.min(now + RESUME_AFTER);
    }

    pub fn resume(&mut self) {
        self.resume_at = NEVER;
        // A predecessor that is resumed now has yet to be read, so its successor waits for the next call.
        let is_unread = |older: &Link| older.may_be_unreadable() || older.stage == Stage::HungUp;
        let (behind, free): (Vec<_>, Vec<_>) = std::mem::take(&mut self.suspended)
            .into_iter()
            .partition(|&id| self.predecessor(id).is_some_and(is_unread));
        behind.iter().for_each(|&id| self.set_aside(id));
        for id in free {
            let (socket, key) = (self.links[id].socket.as_fd(), self.key_base + id as u64);
            match self.poller.add(socket, key, Interest::READ) {
                Ok(()) => self.activate(id).resume(),
                Err(_) => self.set_aside(id),
            }
        }
        if behind.iter().any(|&id| !self.predecessor(id).is_some_and(Link::may_be_unreadable)) {
            self.resume_at = 0;
        }
    }

    pub fn count_suspended(&self) -> usize {
        self.suspended.len()
    }

    pub fn poller(&self) -> &Arc<Poller> {
        &self.poller
    }

    /// The link that this endpoint has opened to `peer`.
    pub fn to(&self, peer: ClientId) -> Option<LinkId> {
        self.opened.get(&peer).copied()
    }

    pub fn opened(&self) -> impl Iterator<Item = (ClientId, LinkId)> {
        self.opened.iter().map(|(&peer, &id)| (peer, id))
    }

    /// The links that this endpoint has in this role, as a list that outlasts changes to them.
    pub fn ids(&self, role: Role) -> Vec<LinkId> {
        self.iter().filter(|(_, link)| link.role == role).map(|(id, _)| id).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        self.links.iter()
    }

    pub fn count_accepted(&self) -> usize {
        self.links.len() - self.opened.len()
    }

    #[inline(always)]
    pub fn active(&self) -> &[LinkId] {
        &self.active
    }

    /// The accepted links that are active, oldest first.
    pub fn active_by_age(&self) -> Vec<LinkId> {
        let mut ids = self.active.clone();
        ids.retain(|&id| self.links[id].role == Role::Acceptor);
        ids.sort_unstable_by_key(|&id| self.links[id].schedule.serial);
        ids
    }

    pub fn contains(&self, id: LinkId) -> bool {
        self.links.contains(id)
    }

    /// The opener of an accepted link has gone.
    pub fn mark_orphaned(&mut self, id: LinkId) {
        self.orphans.insert(self.links[id].schedule.serial, id);
    }

    #[inline(always)]
    pub fn has_orphans(&self) -> bool {
        !self.orphans.is_empty()
    }

    /// The oldest link whose opener has gone, of those made after one link and before another.
    pub fn next_orphan(&self, after: Option<LinkId>, before: LinkId) -> Option<LinkId> {
        let serial = |id: LinkId| self.links[id].schedule.serial;
        let from = after.map_or(0, |id| serial(id) + 1);
        self.orphans.range(from..serial(before)).next().map(|(_, &id)| id)
    }

    #[inline]
    pub fn any_parked(&self) -> bool {
        self.active.len() < self.links.len()
    }

    /// Has the link looked at until it falls silent. Whatever can fail a link must come this way.
    #[inline(always)]
    pub fn activate(&mut self, id: LinkId) -> &mut Link {
        let link = &mut self.links[id];
        link.activate(id, &mut self.active);
        link
    }

    /// Activates an opened link and wakes its acceptor, or in a batch notes that this is due.
    /// `position` is that of the request, or `u64::MAX` after anything else. Returns false if the
    /// acceptor may not take the requests that have been committed.
    #[inline(always)]
    pub fn wake(&mut self, id: LinkId, position: u64) -> bool {
        let (link, mut waking) = self.with_waking(id);
        waking.wake(link, position)
    }

    /// An opened link, and the means to [`wake`](Self::wake) it without looking it up again.
    #[inline(always)]
    pub fn with_waking(&mut self, id: LinkId) -> (&mut Link, Waking<'_>) {
        let Self { links, active, batching, unwoken, .. } = self;
        (&mut links[id], Waking { id, active, batching, unwoken })
    }

    /// Starts or ends a batch. Returns whether one was under way.
    pub fn set_batching(&mut self, batching: bool) -> bool {
        std::mem::replace(&mut self.batching, batching)
    }

    #[inline(always)]
    pub fn has_unwoken(&self) -> bool {
        !self.unwoken.is_empty()
    }

    /// A link that a batch has written to and not woken, with the position of its first request.
    #[inline(always)]
    pub fn next_unwoken(&mut self) -> Option<(LinkId, u64)> {
        let id = self.unwoken.pop()?;
        self.links[id].schedule.unwoken.take().map(|first| (id, first))
    }

    /// Looks at the active links up to `looks` times in all, until one has a frame.
    #[inline(always)]
    pub fn spin(&self, looks: u32) -> Option<LinkId> {
        match self.active[..] {
            [] => None,
            [id] => self.links[id].spin(looks).then_some(id),
            _ => {
                let mut ids =
                    self.active.iter().cycle().take(self.active.len().max(looks as usize / 4));
                ids.find(|&&id| self.links[id].spin(1)).copied()
            }
        }
    }

    /// The poller has reported the link's socket.
    pub fn reported(&mut self, id: LinkId, hung_up: bool) {
        if !self.links.contains(id) {
            return;
        }
        let link = self.activate(id);
        if hung_up || link.schedule.rung || !link.is_greeted() {
            link.schedule.rung = false;
            link.read_socket(|_| false);
        } else {
            link.schedule.rung = true;
        }
        if link.stage != Stage::Open {
            self.poller.remove(self.links[id].socket.as_fd());
        }
    }

    /// Reads the sockets that have been reported and left for later.
    pub fn read_rung(&mut self) {
        for &id in &self.active {
            let link = &mut self.links[id];
            if std::mem::take(&mut link.schedule.rung) {
                link.read_socket(|_| false);
            }
        }
    }

    /// Asks the peers of the active links to ring, or only those of the silent ones.
    /// Follow with a look at the links, and then with [`park`](Self::park).
    pub fn announce(&mut self, only_silent: bool) {
        let mut was_polling = false;
        for &id in &self.active {
            let link = &mut self.links[id];
            if std::mem::take(&mut link.schedule.used) && only_silent {
                continue;
            }
            if std::mem::take(&mut link.schedule.rung) {
                // One packet is usually all there is, and the poller reports any more. Always
                // stopping there would read a flood of bells at one a sleep, and never notice it.
                let briefly = !link.sleeper.sleeps().is_multiple_of(THOROUGH_EVERY);
                link.read_socket(|_| briefly);
            }
            link.send(|_| {});
            was_polling |= link.stop_polling();
            link.sleeper.announce(&link.own);
            crash::reached(Point::Announced);
        }
        polling::barrier(was_polling);
    }

    /// Spares the busy links their fences.
    pub fn poll_busy(&mut self) {
        self.active.iter().for_each(|&id| self.links[id].poll_if_busy());
    }

    /// Parks the links that have been announced and are empty. Returns whether every link will
    /// now ring for its next frame.
    pub fn park(&mut self) -> bool {
        let (mut all_announced, mut trimmable) = (true, false);
        self.active.retain(|&id| {
            let link = &mut self.links[id];
            let (open, announced) = (link.stage == Stage::Open, link.sleeper.is_announced());
            all_announced &= announced || link.stage == Stage::Orphaned;
            link.schedule.active = !open || !announced || link.has_message() || link.has_request();
            if !link.schedule.active {
                link.sender.unshare();
                trimmable |= sent_if_trimmable(link).is_some();
            }
            link.schedule.active
        });
        if trimmable && self.trim_at == NEVER {
            self.trim_at = clock::now() + TRIM_AFTER;
        }
        all_announced
    }

    /// Gives back the buffers of the active links, and plans to trim them, as parking them would.
    pub fn tidy(&mut self, now: u64) {
        for &id in &self.active {
            let link = &mut self.links[id];
            link.send(|_| {});
            if sent_if_trimmable(link).is_some() {
                self.trim_at = self.trim_at.min(now + TRIM_AFTER);
            }
        }
    }

    /// Activates the links that have sent nothing since the last call and are worth trimming.
    pub fn select_for_trimming(&mut self, now: u64) -> Vec<LinkId> {
        self.trim_at = NEVER;
        let mut idle = Vec::new();
        for (id, link) in &mut self.links {
            let Some(sent) = sent_if_trimmable(link) else { continue };
            if std::mem::replace(&mut link.schedule.checked_at, sent) == sent {
                idle.push(id);
            } else {
                self.trim_at = now + TRIM_AFTER;
            }
        }
        idle.iter().for_each(|&id| _ = self.activate(id));
        idle
    }

    pub fn trim(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(id) else { return };
        if link.role == Role::Opener {
            link.opener().trim();
        }
        link.send(|sender| sender.trim());
        if let Some(sent) = sent_if_trimmable(link) {
            link.schedule.trimmed_at = sent;
        }
    }

    /// Tells every caller, now and later, that no more requests are taken.
    pub fn close_for_requests(&mut self) {
        self.takes_requests = false;
        let (accepted, mut was_polling) = (self.ids(Role::Acceptor), false);
        for &id in &accepted {
            let link = self.activate(id);
            was_polling |= link.stop_polling();
            link.sleeper.close(&link.own);
        }
        polling::barrier(was_polling);
        for id in accepted {
            if !self.links[id].is_greeted() {
                self.links[id].read_socket(|_| false);
            }
        }
    }

    /// Shows `more` the service of each request that waits on any link, until it returns false.
    pub fn scan_requests(&mut self, mut more: impl FnMut(u32) -> bool) {
        let mut wanted = true;
        for id in self.ids(Role::Acceptor) {
            let link = &self.links[id];
            if wanted && (link.has_request() || !link.is_greeted()) {
                self.activate(id).acceptor().scan(|service| {
                    wanted = more(service);
                    wanted
                });
            }
        }
    }

    /// Whether any answer still waits for shared memory.
    pub fn hold_answers(&mut self) -> bool {
        let mut open = self.links.iter_mut().filter(|(_, link)| link.stage == Stage::Open);
        open.any(|(_, link)| link.sender.with(|sender| sender.holds_answers()))
    }

    pub fn takes_requests(&self) -> bool {
        self.takes_requests
    }

    /// Closes the links whose sender another thread has found broken.
    pub fn check_shared(&mut self) {
        let shared = self.links.iter().filter(|(_, link)| link.sender.is_shared());
        for id in shared.map(|(id, _)| id).collect::<Vec<_>>() {
            // Each use of a sender ends with that check.
            self.activate(id).send(|_| {});
        }
    }

    /// The active links for each processor that this endpoint has, and the most that it or a peer that
    /// it is busy with has. Tells those peers its own number.
    pub fn oversubscription(&self) -> (u64, u64) {
        let own = self.active.len().saturating_sub(1) / wait::processors();
        // Rounded, since the word shares a line with the bell and so should seldom change.
        let own = own.checked_ilog2().map_or(0, |doublings| 1 << doublings);
        let most = self.active.iter().map(|&id| &self.links[id]).fold(own, |most, link| {
            // Relaxed: a hint for how to wait.
            let word = link.own.word(OVERSUBSCRIPTION);
            if word.load(Ordering::Relaxed) != own {
                word.store(own, Ordering::Relaxed);
            }
            most.max(link.receiver.peer.as_ref().map_or(0, |peer| peer.load(OVERSUBSCRIPTION)))
        });
        (own, most)
    }

    #[inline(always)]
    pub fn with_load(&mut self, id: LinkId) -> (&mut Link, &mut Load) {
        (&mut self.links[id], &mut self.load)
    }
}

pub(crate) struct Waking<'a> {
    id: LinkId,
    active: &'a mut Vec<LinkId>,
    batching: &'a bool,
    unwoken: &'a mut Vec<LinkId>,
}

impl Waking<'_> {
    #[inline(always)]
    pub fn wake(&mut self, link: &mut Link, position: u64) -> bool {
        link.activate(self.id, self.active);
        if !*self.batching {
            return link.opener().wake();
        }
        let first = link.schedule.unwoken.get_or_insert_with(|| {
            self.unwoken.push(self.id);
            position
        });
        *first = position.min(*first);
        true
    }
}

/// How much a link has sent, if it holds extra memory and has sent more since it was trimmed.
fn sent_if_trimmable(link: &mut Link) -> Option<u64> {
    let (messages, extra) = link.sender.with(|own| (own.position(), own.holds_extra_memory()));
    let lane = link.requests.as_ref().map(|requests| &requests.lane);
    let sent = messages + lane.map_or(0, |lane| lane.writer.position()) + 1;
    let extra = extra || lane.is_some_and(|lane| lane.holds_extra_memory());
    (extra && sent != link.schedule.trimmed_at).then_some(sent)
}

impl Link {
    #[inline(always)]
    fn activate(&mut self, id: LinkId, active: &mut Vec<LinkId>) {
        if !self.schedule.active {
            self.schedule.active = true;
            active.push(id);
        }
        self.mark_used();
    }
}

impl Index<LinkId> for Links {
    type Output = Link;

    #[inline(always)]
    fn index(&self, id: LinkId) -> &Link {
        &self.links[id]
    }
}

impl IndexMut<LinkId> for Links {
    #[inline(always)]
    fn index_mut(&mut self, id: LinkId) -> &mut Link {
        &mut self.links[id]
    }
}
