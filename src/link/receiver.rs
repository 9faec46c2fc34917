//! Everything that one side of a link reads of the other's: its socket, its lanes and its buffers.
//! Nothing that comes from there is trusted.

use std::collections::VecDeque;
use std::ops::{Range, RangeInclusive};
use std::os::fd::AsFd;
use std::sync::Arc;

use foldhash::HashMap;
use ringbus_ipc::Corrupt;
use ringbus_ipc::fork::Fd;
use ringbus_ipc::layout::{
    ACCEPTOR_MESSAGES, CAPABILITIES, CONTENTS, LINK_SIZE, OPENER_MESSAGES, OPENER_REQUESTS,
};
use ringbus_ipc::ring::{Front, Reader};
use ringbus_ipc::segment::View;
use ringbus_ipc::socket::Socket;

use super::drop_counters;
use super::lane::MAX_RING;
use super::logs::{InboundLogs, MAX_LOG};
use super::packet::{self, Incoming, REQUEST_LANE, tag};
use super::store::MAX_SLABS;
use crate::error::{Error, ErrorKind, Result};
use crate::message::outgoing::MAX_INLINE;
use crate::protocol::{PAGE, Role};
use crate::received::body::{Contents, Held, Returns};
use crate::wire::payload::Pooled;
use crate::wire::{Capabilities, kind};

/// The rings that may wait for one lane to reach them.
const MAX_NEXT_RINGS: usize = 256;
/// The packets that are read at one time. A socket of the default size holds fewer.
const MAX_PACKETS: usize = 4096;
/// No window lets more requests than this wait in a lane.
const MAX_WAITING: usize = 1 << 20;
/// The slabs that are kept as descriptors, because they could not be mapped.
const MAX_UNMAPPED: usize = 16;

/// The reading end of one lane.
#[derive(Debug, Default)]
pub(super) struct InboundLane {
    pub reader: Option<Reader>,
    next: VecDeque<View>,
}

impl InboundLane {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.reader.as_ref().is_none_or(Reader::is_empty)
    }
}

#[derive(Debug)]
pub(super) struct Receiver {
    socket: Arc<Socket>,
    role: Role,
    memory: usize,
    /// Whether the peer could harm this process anyway, so that its buffers can be read in place.
    trusted: bool,
    /// What the peer has announced, through the supervisor or in its segment.
    pub capabilities: Capabilities,
    /// The message lane, and at an acceptor the request lane.
    pub lanes: [InboundLane; 2],
    pub logs: InboundLogs,
    /// The peer's first segment.
    pub peer: Option<View>,
    pub load: Option<View>,
    slabs: HashMap<u32, View>,
    slab_bytes: usize,
    unmapped: Vec<(u32, Fd)>,
    /// Memory for the copy of the next pooled body.
    reserved: Vec<u8>,
    pub drop_pages: Vec<View>,
    pub returns: Arc<Returns>,
    /// The weight of the buffers that have not been given back.
    pub held: usize,
    /// The bells that have come.
    pub bells: u64,
    /// Whether the socket has been read since the link last took note of that.
    pub was_read: bool,
    pub closed: bool,
    pub refusal: Option<Error>,
}

impl Receiver {
    pub fn new(
        socket: Arc<Socket>,
        role: Role,
        memory: usize,
        trusted: bool,
        capabilities: Capabilities,
    ) -> Self {
        Self {
            socket,
            role,
            memory,
            trusted,
            capabilities,
            lanes: Default::default(),
            logs: InboundLogs::default(),
            peer: None,
            load: None,
            slabs: HashMap::default(),
            slab_bytes: 0,
            unmapped: Vec::new(),
            reserved: Vec::new(),
            drop_pages: Vec::new(),
            returns: Arc::default(),
            held: 0,
            bells: 0,
            was_read: false,
            closed: false,
            refusal: None,
        }
    }

    /// Reads packets until there are no more, or until `enough` holds after one. At an acceptor, a
    /// packet that finds this process short of something stays in the socket.
    pub fn read_socket(&mut self, enough: impl Fn(&Self) -> bool) -> Result<()> {
        let peeks = self.role == Role::Acceptor;
        for _ in 0..MAX_PACKETS {
            let (mut slab, incoming) = (None, packet::receive(&self.socket, peeks)?);
            self.was_read |= !matches!(incoming, Incoming::Nothing);
            let fd = match incoming {
                Incoming::Nothing => break,
                Incoming::Closed => {
                    self.closed = true;
                    break;
                }
                Incoming::Refusal(error, fd) => {
                    self.refusal = Some(error);
                    fd
                }
                Incoming::Packet { tag, number, fd } => {
                    match self.packet(tag, number, fd.as_ref()) {
                        // Only the bodies in it need wait, and not the packets behind it.
                        Err(error)
                            if (tag, error.kind()) == (tag::SLAB, ErrorKind::System)
                                && self.unmapped.len() < MAX_UNMAPPED =>
                        {
                            slab = Some(number)
                        }
                        taken => taken?,
                    }
                    fd
                }
            };
            if peeks {
                packet::skip(&self.socket);
            }
            self.unmapped.extend(slab.zip(fd));
            if enough(self) {
                break;
            }
        }
        Ok(())
    }

    fn packet(&mut self, tag: u8, number: u32, fd: Option<&Fd>) -> Result<()> {
        let open = |sizes: RangeInclusive<usize>| -> Result<View> {
            Ok(View::open(fd.ok_or(Corrupt("a packet lacks its descriptor"))?.as_fd(), sizes)?)
        };
        match tag {
            tag::HELLO if self.peer.is_none() => self.greet(open(LINK_SIZE..=LINK_SIZE)?),
            _ if self.peer.is_none() => {
                return Err(Corrupt("it did not start with its segment").into());
            }
            tag::BELL => self.bells += 1,
            tag::LOAD if self.load.is_none() => self.load = Some(open(PAGE..=PAGE)?),
            tag::RING => {
                let lane = self.lanes.get_mut(number as usize);
                let lane =
                    lane.filter(|lane| lane.reader.is_some() && lane.next.len() < MAX_NEXT_RINGS);
                let next = &mut lane.ok_or(Corrupt("it sent a ring that has no place"))?.next;
                let room = self.memory.saturating_sub(next.iter().map(View::size).sum());
                let ring = open(PAGE..=MAX_RING.min(room))?;
                next.push_back(ring.part(CONTENTS..ring.size()));
            }
            tag::SLAB if self.slabs.len() < MAX_SLABS && !self.slabs.contains_key(&number) => {
                // Its own pool, and as much again of events' pools.
                let slab = open(0..=self.memory.saturating_mul(2) - self.slab_bytes)?;
                self.slab_bytes += slab.size();
                self.slabs.insert(number, slab);
            }
            tag::FORGET if self.is_unmapped(number) => self.unmapped.retain(|it| it.0 != number),
            tag::FORGET => {
                let slab =
                    self.slabs.remove(&number).ok_or(Corrupt("it forgot an unknown slab"))?;
                self.slab_bytes -= slab.size();
            }
            tag::LOG if self.role == Role::Acceptor => {
                let most = ringbus_ipc::log::segment_size(MAX_LOG).min(self.memory);
                self.logs.add(open(0..=most)?, number)?
            }
            tag::DROPS if self.drop_pages.len() < drop_counters::MAX_PAGES => {
                self.drop_pages.push(open(PAGE..=PAGE)?)
            }
            _ => return Err(Corrupt("a packet on its socket is out of place").into()),
        }
        Ok(())
    }

    fn greet(&mut self, peer: View) {
        let reader = |range| Some(Reader::new(peer.part(range)));
        match self.role {
            Role::Opener => self.lanes[0].reader = reader(ACCEPTOR_MESSAGES),
            Role::Acceptor => {
                self.lanes[0].reader = reader(OPENER_MESSAGES);
                self.lanes[1].reader = reader(OPENER_REQUESTS);
            }
        }
        self.capabilities.0 |= peer.load(CAPABILITIES);
        self.peer = Some(peer);
    }

    /// Moves past a wrap or a jump at the front of a lane. If another comes after that, the lane is
    /// not empty, and the next look follows it.
    pub fn follow(&mut self, lane: usize) -> Result<()> {
        let Some(reader) = &mut self.lanes[lane].reader else { return Ok(()) };
        if !matches!(reader.peek()?, Front::Moved) {
            return Ok(());
        }
        self.next_ring(lane, 0)?;
        let InboundLane { reader, next } = &mut self.lanes[lane];
        let (Some(reader), Some(ring)) = (reader, next.pop_front()) else { return Ok(()) };
        Ok(reader.switch(ring)?)
    }

    /// Shows `more` the service of each request that waits, until it returns false. Takes nothing.
    pub fn scan_requests(&mut self, mut more: impl FnMut(u32) -> bool) -> Result<()> {
        const LANE: usize = REQUEST_LANE as usize;
        let Some(mut reader) = self.lanes[LANE].reader.clone() else { return Ok(()) };
        let mut rings = 0;
        for _ in 0..MAX_WAITING {
            match reader.peek()? {
                Front::Frame(frame) if more(frame.head.arg) => reader.advance(&frame),
                Front::Frame(_) | Front::Empty => break,
                Front::Moved => {
                    reader.switch(self.next_ring(LANE, rings)?.clone())?;
                    rings += 1;
                }
            }
        }
        Ok(())
    }

    /// The ring that a lane will reach after skipping `skipped` of those that have been sent for it.
    fn next_ring(&mut self, lane: usize, skipped: usize) -> Result<&View> {
        if self.lanes[lane].next.len() <= skipped {
            self.read_socket(|this| this.lanes[lane].next.len() > skipped)?;
        }
        let ring = self.lanes[lane].next.get(skipped);
        Ok(ring.ok_or(Corrupt("a lane leads to a ring that never came"))?)
    }

    pub fn has_unmapped_slabs(&self) -> bool {
        !self.unmapped.is_empty()
    }

    fn is_unmapped(&self, slab: u32) -> bool {
        self.unmapped.iter().any(|(id, _)| *id == slab)
    }

    /// Gets all that [`fetch`](Self::fetch) will need from the system, and returns where the body lies.
    pub fn prepare(
        &mut self,
        pooled: Pooled,
        notes: usize,
        in_place: bool,
    ) -> Result<Range<usize>> {
        let Pooled { slab: id, offset, len, .. } = pooled;
        if !self.slabs.contains_key(&id) && !self.is_unmapped(id) {
            self.read_socket(|this| this.slabs.contains_key(&id) || this.is_unmapped(id))?;
        }
        if let Some(index) = self.unmapped.iter().position(|(slab, _)| *slab == id) {
            let (_, fd) = self.unmapped.swap_remove(index);
            self.packet(tag::SLAB, id, Some(&fd)).inspect_err(|_| self.unmapped.push((id, fd)))?;
        }
        let slab = self.slabs.get(&id).ok_or(Corrupt("a body lies in a slab that never came"))?;
        let range = offset as usize..offset as usize + len as usize;
        if range.end > slab.size() || len > 1 << 30 {
            return Err(Corrupt("a body runs past the end of its slab").into());
        }
        if !(in_place && self.can_hold(range.len())) {
            (self.reserved.try_reserve_exact(range.len() + notes))
                .map_err(|cause| Error::system(format_args!("copy {len} bytes"), cause))?;
        }
        Ok(range)
    }

    /// However many bodies the user keeps, the peer must be left most of its pool.
    fn can_hold(&self, len: usize) -> bool {
        self.trusted && self.held + len.max(MAX_INLINE) <= self.memory / 8
    }

    /// Gives `body` the bytes that lie in the peer's pool: `in_place` if that is safe, or as a copy.
    pub fn fetch(&mut self, pooled: Pooled, body: &mut Contents, in_place: bool) -> Result<()> {
        let range = self.prepare(pooled, body.len_after_body(), in_place)?;
        let (slab, lease) = (&self.slabs[&pooled.slab], pooled.lease);
        let mut bytes = std::mem::take(&mut self.reserved);
        if in_place && self.can_hold(range.len()) {
            let (slab, returns) = (slab.clone(), self.returns.clone());
            let weight = range.len().max(MAX_INLINE);
            self.held += weight;
            body.held = Some(Arc::new(Held { slab, range, lease, weight, returns }));
        } else {
            slab.append_to(range.start, range.len(), &mut bytes);
            body.replace(bytes);
            self.returns.add(lease, 0);
        }
        Ok(())
    }

    /// Whether the pooled body of a frame may be read in place. A poster without the capability
    /// reuses the buffer of an event that it delivered to a service as soon as the link closes,
    /// although a handler may have kept the body.
    pub fn is_stable(&self, kind: u8, contents: &Contents) -> bool {
        self.capabilities.contains(Capabilities::STABLE_BUFFERS)
            || kind != kind::SEND
            || contents.notes.text == 0
    }
}
