//! Many notices and events that are taken at once, and read where they lie.

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;

use crate::identity::Peer;
use crate::message::{Notice, NoticeKind, Subscription};
use crate::received::HeadersRef;
use crate::wire::entry::Entry;

/// The largest vector that a thread keeps for its next run.
const MAX_SPARE: usize = 1 << 20;

thread_local! {
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Events of one poster for one subscription, which have been copied out of its log in one piece.
#[derive(Debug)]
pub(crate) struct Run {
    pub bytes: Vec<u8>,
    /// Where the first entry that has not been taken starts.
    start: usize,
    /// The high half of their sequence numbers.
    pub epoch: u32,
}

impl Run {
    pub fn new() -> Self {
        Self { bytes: SPARE.try_with(Cell::take).unwrap_or_default(), start: 0, epoch: 0 }
    }

    /// For a run that may be kept long: gives up memory that it does not need.
    pub fn compact(self) -> Self {
        match self.bytes.capacity() > 2 * self.bytes.len() {
            true => Self { bytes: self.bytes.clone(), ..self },
            false => self,
        }
    }

    #[inline(always)]
    pub fn rest(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline(always)]
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut rest = self.rest();
        std::iter::from_fn(move || Entry::take(&mut rest))
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<Entry<'_>> {
        let mut rest = &self.bytes[self.start..];
        let entry = Entry::take(&mut rest);
        self.start = self.bytes.len() - rest.len();
        entry
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        _ = SPARE.try_with(|spare| {
            let (mut own, kept) = (std::mem::take(&mut self.bytes), spare.take());
            own.clear();
            let is_better = (kept.capacity()..=MAX_SPARE).contains(&own.capacity());
            spare.set(if is_better { own } else { kept });
        });
    }
}

#[derive(Debug)]
pub(crate) enum Group {
    One(Notice),
    Run { run: Run, flow: u32, sender: Arc<Peer> },
}

/// The notices and events that one call to [`receive_many`](crate::Endpoint::receive_many) has
/// taken, oldest first. Reading them copies and allocates nothing.
#[derive(Default)]
pub struct Notices {
    groups: Vec<Group>,
    len: usize,
}

impl Notices {
    pub(crate) fn add(&mut self, group: Group, count: usize) {
        self.groups.push(group);
        self.len += count;
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none, as after a timeout.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Each of them in turn.
    #[inline]
    pub fn iter(&self) -> NoticesIter<'_> {
        NoticesIter { groups: self.groups.iter(), current: None, rest: &[] }
    }
}

impl<'a> IntoIterator for &'a Notices {
    type Item = NoticeRef<'a>;
    type IntoIter = NoticesIter<'a>;

    #[inline]
    fn into_iter(self) -> NoticesIter<'a> {
        self.iter()
    }
}

impl fmt::Debug for Notices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self).finish()
    }
}

/// The iterator of [`Notices`].
#[derive(Debug, Clone)]
pub struct NoticesIter<'a> {
    groups: std::slice::Iter<'a, Group>,
    current: Option<&'a Group>,
    /// The entries of the current group that are still to come.
    rest: &'a [u8],
}

impl<'a> Iterator for NoticesIter<'a> {
    type Item = NoticeRef<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<NoticeRef<'a>> {
        loop {
            if let Some(entry) = Entry::take(&mut self.rest) {
                return Some(NoticeRef { group: self.current?, entry: Some(entry) });
            }
            match self.groups.next()? {
                group @ Group::One(_) => return Some(NoticeRef { group, entry: None }),
                group @ Group::Run { run, .. } => {
                    (self.current, self.rest) = (Some(group), run.rest())
                }
            }
        }
    }
}

/// One of [`Notices`]. It has what a [`Notice`] and its [`Body`](crate::Body) have.
#[derive(Clone, Copy)]
pub struct NoticeRef<'a> {
    group: &'a Group,
    /// Its entry, if the group is a run.
    entry: Option<Entry<'a>>,
}

impl<'a> NoticeRef<'a> {
    #[inline(always)]
    fn either<T: Default>(
        &self,
        of_entry: impl FnOnce(Entry<'a>) -> T,
        of_notice: impl FnOnce(&'a Notice) -> T,
    ) -> T {
        match (self.entry, self.group) {
            (Some(entry), _) => of_entry(entry),
            (None, Group::One(notice)) => of_notice(notice),
            (None, Group::Run { .. }) => T::default(),
        }
    }

    fn flow(&self) -> u32 {
        match self.group {
            Group::One(notice) => notice.body.envelope().flow,
            Group::Run { flow, .. } => *flow,
        }
    }

    /// The bytes of its body.
    #[inline(always)]
    pub fn body(&self) -> &'a [u8] {
        self.either(Entry::body, |notice| notice.body())
    }

    /// The [label](crate::Body::label) of its body.
    pub fn label(&self) -> &'a str {
        self.either(Entry::label, |notice| notice.body().label())
    }

    /// The [code](crate::Body::code) of its body.
    pub fn code(&self) -> i64 {
        self.either(|entry| entry.parts().code, |notice| notice.body().code())
    }

    /// The [id](crate::Body::id) of its body.
    pub fn id(&self) -> u64 {
        self.either(|entry| entry.parts().id, |notice| notice.body().id())
    }

    /// The value of one [header](crate::Body::header) of its body.
    pub fn header(&self, name: &str) -> Option<&'a str> {
        self.headers().get(name)
    }

    /// The [headers](crate::Body::headers) of its body.
    pub fn headers(&self) -> HeadersRef<'a> {
        self.either(Entry::headers, |notice| notice.body().headers())
    }

    /// The name under which it was posted, if it is an event.
    #[inline]
    pub fn event(&self) -> Option<&'a str> {
        self.either(|entry| Some(str::from_utf8(entry.name()).unwrap_or_default()), Notice::event)
    }

    /// How it was addressed.
    pub fn kind(&self) -> NoticeKind {
        NoticeKind::of(self.flow())
    }

    /// The subscription that brought it, if it is an event.
    pub fn subscription(&self) -> Option<Subscription> {
        (self.kind() == NoticeKind::Event).then_some(Subscription(self.flow()))
    }

    /// Whether it is a [retained](Notice::is_retained) value.
    pub fn is_retained(&self) -> bool {
        self.either(|_| false, Notice::is_retained)
    }

    /// See [`Notice::sequence`].
    #[doc(hidden)]
    pub fn sequence(&self) -> u64 {
        match self.group {
            Group::One(notice) => notice.sequence(),
            Group::Run { run, .. } => self.entry.map_or(0, |entry| entry.sequence(run.epoch)),
        }
    }

    /// Who sent it.
    pub fn sender(&self) -> &'a Peer {
        match self.group {
            Group::One(notice) => notice.sender(),
            Group::Run { sender, .. } => sender,
        }
    }

    /// A copy to keep, or to [decode](crate::Body::decode).
    pub fn to_notice(&self) -> Notice {
        match self.group {
            Group::One(notice) => notice.clone(),
            Group::Run { run, flow, sender } => {
                let (body, sequence) = self
                    .entry
                    .map(|entry| (entry.to_body(), entry.sequence(run.epoch)))
                    .unwrap_or_default();
                Notice::live(body, *flow, sender, sequence)
            }
        }
    }
}

impl fmt::Debug for NoticeRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_notice().fmt(f)
    }
}
