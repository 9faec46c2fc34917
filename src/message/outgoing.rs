//! A message on its way out.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::fork::Generation;

pub(crate) use super::data::Content;
use super::data::{Data, WithHeaders};
use super::headers::{self, Headers};
use crate::error::{Error, Result};
use crate::hint::out_of_line;
use crate::memory::pool::{Audience, Lease, Loan};
use crate::received::body::COMMON_LABELS;
use crate::received::{Body, HeadersRef};

/// The largest body that is copied through the ring.
pub(crate) const MAX_INLINE: usize = 16 << 10;
pub(crate) const MAX_LABEL: usize = 255;
pub(crate) const MAX_REASON: usize = 4096;

/// The users who forwarded a request, four bytes each.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Via<'a> {
    Users(&'a [u8]),
    User([u8; 4]),
}

impl Deref for Via<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Users(users) => users,
            Self::User(user) => user,
        }
    }
}

/// A message that has nothing but a body for the ring, and a common label.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Plain<'a> {
    pub bytes: &'a [u8],
    pub common_label: u8,
}

impl<'a> Plain<'a> {
    pub fn message(self) -> Message<'a> {
        Message { common_label: self.common_label, ..Message::new(self.bytes) }
    }
}

/// A body to send, and what travels with it.
///
/// Every method that sends takes `impl Into<Message>`, so bytes, strings and [`Buffer`]s can be
/// passed as they are. Build a `Message` to say more:
///
/// ```
/// # use ringbus::Message;
/// let reply = Message::gather(&[b"head", b"tail"]).code(7).reason("out of stock");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Message<'a> {
    pub(crate) data: Data<'a>,
    pub(crate) len: usize,
    /// Empty if the label is a common one.
    pub(crate) own_label: &'a str,
    /// The label's place in [`COMMON_LABELS`], or 0.
    pub(crate) common_label: u8,
    /// A reason, an event's name or a service's, by the kind of frame.
    pub(crate) text: &'a str,
    pub(crate) via: Via<'a>,
    pub(crate) code: i64,
    pub(crate) id: u64,
    pub(crate) deadline: u64,
    /// A pool other than the link's own whose slabs the receiver may see.
    pub(crate) audience: Audience,
    /// It is one slice that goes in the ring, with nothing else but a common label. Whatever sets
    /// another field clears this, so that one test spares most messages all the others.
    pub(crate) is_plain: bool,
}

impl<'a> Message<'a> {
    /// A message with this body.
    #[inline]
    pub fn new(body: impl Into<Self>) -> Self {
        body.into()
    }

    /// A message whose body is `slices`, one after another. Each is copied once, as it is sent.
    pub fn gather(slices: &'a [&'a [u8]]) -> Self {
        let len = slices.iter().fold(0usize, |sum, slice| sum.saturating_add(slice.len()));
        Self::of(Content::Slices(slices), len)
    }

    /// A message with the bytes, label, code, id and headers of one that was received.
    pub fn like(body: &'a Body) -> Self {
        Self::new(body).label(body.label()).code(body.code()).id(body.id()).carrying(body.headers())
    }

    /// Gives it everything but the bytes and the headers that came in the frame of a request.
    #[inline(always)]
    pub(crate) fn with_extras_of(self, body: &'a Body) -> Self {
        let message = self.label(body.label()).code(body.code()).id(body.id());
        message.reason(body.text()).via(body.via()).expiring_at(body.deadline())
    }

    /// Sets a number whose meaning is the application's.
    #[inline]
    pub fn code(mut self, code: i64) -> Self {
        (self.code, self.is_plain) = (code, self.is_plain && code == 0);
        self
    }

    /// Sets a number by which the receiver can recognise a message that is sent again. The bus
    /// only carries it. A queue that feeds a service gives each message its own.
    #[inline]
    pub fn id(mut self, id: u64) -> Self {
        (self.id, self.is_plain) = (id, self.is_plain && id == 0);
        self
    }

    /// Says what the bytes are, in at most 255 bytes: a type's name, say.
    #[inline(always)]
    pub fn label(mut self, label: &'a str) -> Self {
        let common = COMMON_LABELS.iter().position(|&common| common == label);
        (self.own_label, self.common_label) = common.map_or((label, 0), |place| ("", place as u8));
        self.is_plain &= common.is_some();
        self
    }

    #[inline]
    pub(crate) fn label_text(&self) -> &'a str {
        if self.common_label == 0 {
            self.own_label
        } else {
            COMMON_LABELS[self.common_label as usize]
        }
    }

    /// Explains a reply or a failure, in at most 4,096 bytes. Other messages carry no reason.
    #[inline]
    pub fn reason(mut self, reason: &'a str) -> Self {
        (self.text, self.is_plain) = (reason, self.is_plain && reason.is_empty());
        self
    }

    /// Sets when a request expires. It is not started after that, and its call ends with
    /// [`TimedOut`](crate::ErrorKind::TimedOut). Other messages carry no deadline.
    pub fn deadline(self, deadline: Instant) -> Self {
        self.expiring_at(clock::after(deadline.saturating_duration_since(Instant::now())))
    }

    #[inline]
    pub(crate) fn expiring_at(mut self, deadline: u64) -> Self {
        (self.deadline, self.is_plain) = (deadline, self.is_plain && deadline == NEVER);
        self
    }

    /// Says that a user other than the sender chose a request's body. The service finds that user
    /// among its [forwarders](crate::Request::forwarders).
    pub fn on_behalf_of(mut self, uid: u32) -> Self {
        (self.via, self.is_plain) = (Via::User(uid.to_ne_bytes()), false);
        self
    }

    /// Sets the users who have forwarded it, four bytes each.
    #[inline(always)]
    pub(crate) fn via(mut self, users: &'a [u8]) -> Self {
        (self.via, self.is_plain) = (Via::Users(users), self.is_plain && users.is_empty());
        self
    }

    /// Sets a header, in place of any with that name. If the name or the value breaks the
    /// [rules](crate::Headers), or there are too many, sending the message fails and says why.
    ///
    /// ```no_run
    /// # let client = ringbus::connect()?;
    /// let reply = client.call("stock", ringbus::Message::new("pears").header("tenant", "acme"))?;
    /// println!("{:?}", reply.body().header("served-by"));
    /// # Ok::<(), ringbus::Error>(())
    /// ```
    pub fn header(mut self, name: impl AsRef<str>, value: impl AsRef<str>) -> Self {
        self.change_headers(|it| {
            let inserted = headers::insert(it.text.to_mut(), name.as_ref(), value.as_ref());
            it.fault = it.fault.take().or(inserted.err());
        });
        self
    }

    /// Sets each of these as [`header`](Self::header) does. They can be [`Headers`](crate::Headers),
    /// those of a received body, a map, or an array of pairs.
    pub fn headers(
        self,
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Self {
        headers.into_iter().fold(self, |message, (name, value)| message.header(name, value))
    }

    /// Removes the headers that have been set so far. In a [forward](crate::Request::forward), it
    /// also leaves out those that the request came with.
    pub fn clear_headers(mut self) -> Self {
        self.change_headers(|it| (it.text, it.fault, it.is_cleared) = ("".into(), None, true));
        self
    }

    /// Gives a message that has no headers these, which may include the bus's own.
    #[inline]
    pub(crate) fn carrying(mut self, headers: HeadersRef<'a>) -> Self {
        self.carry(headers);
        self
    }

    /// The same in place, which spares a copy of the message.
    #[inline(always)]
    pub(crate) fn carry(&mut self, headers: HeadersRef<'a>) {
        if !headers.is_empty() {
            self.change_headers(|it| it.text = headers.as_str().into());
        }
    }

    #[cold]
    fn with_header_fault(mut self, fault: &Error) -> Self {
        self.change_headers(|it| it.fault = Some(fault.clone()));
        self
    }

    /// Adds the headers of the request that this message forwards.
    #[inline]
    pub(crate) fn inherit(&mut self, request: HeadersRef<'_>) {
        if !request.is_empty() {
            let (own, users) = request.split_own();
            self.change_headers(|it| {
                let users = if it.is_cleared { HeadersRef::default() } else { users };
                match headers::merge(own, users, &it.text) {
                    Ok(text) => it.text = text.into(),
                    Err(error) => _ = it.fault.get_or_insert(error),
                }
            });
        }
    }

    /// The message as a peer that knows no headers gets it.
    pub(crate) fn without_headers(&self) -> Message<'_> {
        Message { data: Data::Body(self.content().borrowed()), ..*self }
    }

    pub(super) fn change_headers(&mut self, change: impl FnOnce(&mut WithHeaders<'a>)) {
        self.data.change_headers(change);
        self.is_plain = false;
    }

    /// Its headers, with the bus's own.
    #[inline(always)]
    pub(crate) fn all_headers(&self) -> HeadersRef<'_> {
        self.data.headers()
    }

    #[inline(always)]
    pub(crate) fn content(&self) -> &Content<'a> {
        self.data.content()
    }

    #[inline]
    pub(crate) fn of(content: Content<'a>, len: usize) -> Self {
        let audience = Audience::default();
        Self {
            is_plain: matches!(content, Content::Slice(_) | Content::Owned(_)) && len <= MAX_INLINE,
            data: Data::Body(content),
            len,
            own_label: "",
            common_label: 0,
            text: "",
            via: Via::Users(&[]),
            code: 0,
            id: 0,
            deadline: NEVER,
            audience,
        }
    }

    /// The same message, without a copy of its body.
    #[inline]
    pub(crate) fn borrowed(&self) -> Message<'_> {
        Message { data: self.data.borrowed(), ..*self }
    }

    /// All that there is to it, if it is plain.
    #[inline(always)]
    pub(crate) fn as_plain(&self) -> Option<Plain<'_>> {
        let bytes = match &self.data {
            Data::Body(Content::Slice(bytes)) => *bytes,
            Data::Body(Content::Owned(bytes)) => bytes,
            _ => return None,
        };
        self.is_plain.then_some(Plain { bytes, common_label: self.common_label })
    }

    /// Runs `at_once` if the message is plain and borrows its bytes, and `otherwise` if that gives
    /// nothing. A message that goes at once is then never built in memory, nor dropped.
    #[inline(always)]
    pub(crate) fn send_by<T>(
        self,
        at_once: impl FnOnce(Plain<'a>) -> Option<T>,
        otherwise: impl FnOnce(&Self) -> T,
    ) -> T {
        let (&Data::Body(Content::Slice(bytes)), true) = (&self.data, self.is_plain) else {
            // Without `black_box`, the compiler would use the original's place for this copy.
            return otherwise(&Self { len: std::hint::black_box(self.len), ..self });
        };
        let common_label = ManuallyDrop::new(self).common_label;
        match at_once(Plain { bytes, common_label }) {
            Some(sent) => sent,
            None => out_of_line(move || otherwise(&Plain { bytes, common_label }.message())),
        }
    }

    /// Leaves out what only requests and replies carry.
    #[inline]
    pub(crate) fn bare(mut self) -> Self {
        (self.text, self.deadline) = ("", NEVER);
        self
    }

    /// Moves the deadline forward to `timeout` from now, if that is sooner.
    #[inline]
    pub(crate) fn expiring_in(self, timeout: Duration) -> Self {
        let deadline = self.deadline.min(clock::after(timeout));
        self.expiring_at(deadline)
    }

    /// Stands in for a message that is yet to be written, in a check of its size.
    pub(crate) fn of_length(len: usize) -> Self {
        Self::of(Content::Slice(&[]), len)
    }

    #[inline(always)]
    pub(crate) fn for_each_slice(&self, mut each: impl FnMut(&[u8])) {
        let whole: &[u8] = match self.content() {
            Content::Slice(slice) => slice,
            Content::Owned(bytes) => bytes,
            Content::Shared(lease) => lease,
            Content::Slices(slices) => return slices.iter().for_each(|slice| each(slice)),
        };
        each(whole);
    }

    /// Copies the body into a loan of its length.
    pub(crate) fn copy_into(&self, mut loan: Loan) -> Lease {
        let mut at = 0;
        self.for_each_slice(|slice| {
            loan[at..at + slice.len()].copy_from_slice(slice);
            at += slice.len();
        });
        loan.freeze()
    }

    #[inline(always)]
    pub(crate) fn is_within(&self, max_message: usize) -> bool {
        self.len <= max_message
            && (self.is_plain
                || self.own_label.len() <= MAX_LABEL
                    && self.text.len() <= MAX_REASON
                    && self.data.is_sound())
    }

    #[inline(always)]
    pub(crate) fn check(&self, max_message: usize) -> Result<()> {
        if self.is_within(max_message) { Ok(()) } else { Err(self.fault(max_message)) }
    }

    #[cold]
    fn fault(&self, max_message: usize) -> Error {
        if let Some(error) = self.data.fault() {
            return error.clone();
        }
        if !self.data.is_sound() {
            let fault = "only a call, a stream or a conversation can be put in a transaction";
            return Error::invalid(fault);
        }
        let (what, len, most) = match self.own_label.len() {
            _ if self.len > max_message => return too_large(self.len, max_message),
            len if len > MAX_LABEL => ("label", len, MAX_LABEL),
            _ => ("reason", self.text.len(), MAX_REASON),
        };
        Error::invalid(format!("the {what} is {len} bytes long, and the most is {most}"))
    }
}

#[cold]
pub(crate) fn too_large(len: usize, max_message: usize) -> Error {
    Error::limit(format_args!("a body of {len} bytes is too large"), "max_message", max_message)
}

impl Default for Message<'_> {
    fn default() -> Self {
        Self::of(Content::Slice(&[]), 0)
    }
}

impl<'a, T: AsRef<[u8]> + ?Sized> From<&'a T> for Message<'a> {
    #[inline]
    fn from(body: &'a T) -> Self {
        let body = body.as_ref();
        Self::of(Content::Slice(body), body.len())
    }
}

impl From<Vec<u8>> for Message<'_> {
    #[inline(always)]
    fn from(body: Vec<u8>) -> Self {
        let len = body.len();
        Self::of(Content::Owned(body), len)
    }
}

impl From<String> for Message<'_> {
    fn from(body: String) -> Self {
        body.into_bytes().into()
    }
}

impl From<Buffer> for Message<'_> {
    fn from(buffer: Buffer) -> Self {
        let len = buffer.len();
        match buffer.0 {
            Memory::Shared(loan, _) => Self::of(Content::Shared(loan.freeze()), len),
            Memory::Private(bytes) => bytes.into(),
        }
    }
}

/// Shared memory to fill in place and send without a copy. It derefs to `[u8]`.
///
/// It starts with whatever was last sent in it, and its intended receiver can see it at any time.
/// Sent anywhere else, it is copied like any other body. Dropping it gives it back.
///
/// ```
/// # fn example(client: &ringbus::Endpoint) -> ringbus::Result<()> {
/// let mut image = client.borrow("brightest", 1920 * 1080)?;
/// image.fill(40);
/// client.call("brightest", image)?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Buffer(Memory);

#[derive(Debug)]
enum Memory {
    Shared(Loan, Generation),
    /// For a body that nobody will read, and in a forked child, whose loan is its parent's.
    Private(Vec<u8>),
}

impl Buffer {
    pub(crate) fn new(loan: Loan) -> Self {
        Self(Memory::Shared(loan, Generation::current()))
    }

    pub(crate) fn private(len: usize) -> Self {
        Self(Memory::Private(vec![0; len]))
    }

    /// Whether it lies in shared memory, as it does unless nobody will read it.
    #[doc(hidden)]
    pub fn is_shared(&self) -> bool {
        matches!(self.0, Memory::Shared(..))
    }

    /// Shortens it to at most `len` bytes.
    pub fn truncate(&mut self, len: usize) {
        match &mut self.0 {
            Memory::Shared(loan, _) => loan.truncate(len),
            Memory::Private(bytes) => bytes.truncate(len),
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Memory::Shared(loan, _) => loan,
            Memory::Private(bytes) => bytes,
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        if matches!(&self.0, Memory::Shared(_, generation) if generation.has_forked()) {
            self.0 = Memory::Private(self.to_vec());
        }
        match &mut self.0 {
            Memory::Shared(loan, _) => loan,
            Memory::Private(bytes) => bytes,
        }
    }
}

/// A private copy of a message that has to wait.
#[derive(Debug)]
pub(crate) struct OwnedMessage {
    bytes: Vec<u8>,
    label: String,
    text: String,
    via: Vec<u8>,
    headers: Result<Headers>,
    code: i64,
    id: u64,
    deadline: u64,
}

impl OwnedMessage {
    pub fn of(message: &Message<'_>) -> Self {
        let mut bytes = Vec::with_capacity(message.len);
        message.for_each_slice(|slice| bytes.extend_from_slice(slice));
        let Message { text, via, code, id, deadline, .. } = *message;
        Self {
            bytes,
            label: message.label_text().into(),
            text: text.into(),
            via: via.to_vec(),
            headers: message
                .data
                .fault()
                .cloned()
                .map_or_else(|| Ok(message.all_headers().into()), Err),
            code,
            id,
            deadline,
        }
    }

    pub fn message(&self) -> Message<'_> {
        let message = Message::new(&self.bytes).label(&self.label).code(self.code).id(self.id);
        let message = match &self.headers {
            Ok(headers) => message.carrying(headers.view()),
            Err(fault) => message.with_header_fault(fault),
        };
        message.reason(&self.text).via(&self.via).expiring_at(self.deadline)
    }
}
