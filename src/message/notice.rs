//! Messages that nobody asked for, and the terms on which they are sent and taken.

use std::sync::Arc;

use crate::error::Result;
use crate::identity::Peer;
use crate::name;
use crate::protocol::{BROADCAST_FLOW, DIRECT_FLOW, FIRST_SUBSCRIPTION, SubscriptionTerms};
use crate::received::Body;
use crate::received::body::Envelope;

/// What a sender of a notice does when a receiver has no room.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// It waits for room.
    #[default]
    Reliable,
    /// It drops the notice, and the receiver can [read](crate::Endpoint::dropped) how many.
    Lossy,
    /// The old name of [`FailIfFull`](Self::FailIfFull).
    #[deprecated(note = "renamed `FailIfFull`: `Reliable` has flow control too")]
    FlowControlled,
    /// It gets [`ErrorKind::Full`](crate::ErrorKind::Full).
    FailIfFull,
}

/// How a notice was addressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum NoticeKind {
    /// To this client.
    Direct,
    /// To all clients, or all with this one's name.
    Broadcast,
    /// To the subscribers of an event.
    Event,
}

impl NoticeKind {
    pub(crate) fn of(flow: u32) -> Self {
        match flow {
            DIRECT_FLOW => Self::Direct,
            BROADCAST_FLOW => Self::Broadcast,
            _ => Self::Event,
        }
    }
}

/// Names one of an endpoint's subscriptions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Subscription(pub(crate) u32);

/// Picks out some notices. A [`NoticeKind`] and a [`Subscription`] each convert into one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Filter {
    /// All notices and events.
    Any,
    /// Those of one kind.
    Kind(NoticeKind),
    /// The events of one subscription.
    Subscription(Subscription),
    /// Direct notices and broadcasts, without events.
    Notices,
}

impl From<NoticeKind> for Filter {
    fn from(kind: NoticeKind) -> Self {
        Self::Kind(kind)
    }
}

impl Filter {
    #[inline(always)]
    pub(crate) fn picks(self, flow: u32) -> bool {
        match self {
            Self::Any => true,
            Self::Kind(NoticeKind::Direct) => flow == DIRECT_FLOW,
            Self::Kind(NoticeKind::Broadcast) => flow == BROADCAST_FLOW,
            Self::Kind(NoticeKind::Event) => flow >= FIRST_SUBSCRIPTION,
            Self::Subscription(Subscription(wanted)) => flow == wanted,
            Self::Notices => flow < FIRST_SUBSCRIPTION,
        }
    }
}

impl From<Subscription> for Filter {
    fn from(subscription: Subscription) -> Self {
        Self::Subscription(subscription)
    }
}

/// The terms of a subscription. A pattern converts into the default ones: events come to the
/// subscriber, and a poster waits while it has no room.
///
/// ```
/// # fn example(endpoint: &ringbus::Endpoint) -> ringbus::Result<()> {
/// use ringbus::Subscribe;
///
/// endpoint.subscribe(Subscribe::to("price.*").lossy())?;
/// endpoint.subscribe(Subscribe::to("order.paid").deliver_to("ship"))?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Subscribe {
    pub(crate) terms: SubscriptionTerms,
    pub(crate) is_retained: bool,
}

impl Subscribe {
    /// A subscription to the events that `pattern` matches. A name is parts between dots. In a
    /// pattern, `*` stands for one part, and a last `>` for one or more.
    pub fn to(pattern: impl Into<String>) -> Self {
        let terms = SubscriptionTerms { pattern: pattern.into(), lossy: false, service: None };
        Self { terms, is_retained: false }
    }

    /// Drops and counts the events for which there is no room, so that no poster ever waits.
    pub fn lossy(mut self) -> Self {
        self.terms.lossy = true;
        self
    }

    /// Begins with the last values that the bus has kept under `[retain]`, oldest first, and goes on
    /// with the live events that follow those. [`Notice::is_retained`] tells them apart.
    ///
    /// Subscribing then waits until all the values have come, and runs no handler meanwhile. It
    /// fails with [`NoService`](crate::ErrorKind::NoService) if the bus retains no events, and with
    /// [`Invalid`](crate::ErrorKind::Invalid) together with [`deliver_to`](Self::deliver_to).
    ///
    /// ```no_run
    /// # let endpoint = ringbus::connect()?;
    /// let prices = endpoint.subscribe(ringbus::Subscribe::to("price.>").retained())?;
    /// let price = endpoint.receive(prices)?;
    /// println!("{:?}, retained: {}", price.event(), price.is_retained());
    /// # Ok::<(), ringbus::Error>(())
    /// ```
    pub fn retained(mut self) -> Self {
        self.is_retained = true;
        self
    }

    /// Delivers each event as a one-way call to `service`, and not to the subscriber.
    pub fn deliver_to(mut self, service: impl Into<String>) -> Self {
        self.terms.service = Some(service.into());
        self
    }

    /// Whether its pattern matches `event`.
    pub fn matches(&self, event: &str) -> bool {
        name::matches(&self.terms.pattern, event)
    }

    /// Checks the pattern, without a bus.
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid), saying what is wrong with it.
    pub fn check(&self) -> Result<()> {
        name::check_pattern(&self.terms.pattern)
    }
}

impl<T: AsRef<str> + ?Sized> From<&T> for Subscribe {
    fn from(pattern: &T) -> Self {
        Self::to(pattern.as_ref())
    }
}

impl From<String> for Subscribe {
    fn from(pattern: String) -> Self {
        Self::to(pattern)
    }
}

/// A notice or an event.
///
/// ```
/// # fn example(notice: ringbus::Notice) -> ringbus::Result<()> {
/// println!("{:?} from user {}: {:?}", notice.event(), notice.sender().uid(), notice.body());
/// # Ok(()) }
/// ```
#[derive(Clone)]
// One pointer, as a body is, and for the same reason.
pub struct Notice {
    pub(crate) body: Body,
}

impl Notice {
    #[inline(always)]
    pub(crate) fn live(mut body: Body, flow: u32, sender: &Arc<Peer>, sequence: u64) -> Self {
        body.set_envelope(sender, Envelope { flow, sequence, is_retained: false });
        Self { body }
    }

    pub(crate) fn retained(mut body: Body, flow: u32, sender: &Arc<Peer>) -> Self {
        body.set_envelope(sender, Envelope { flow, sequence: 0, is_retained: true });
        Self { body }
    }

    /// Whether it is a value that the bus had kept, and not a live event.
    pub fn is_retained(&self) -> bool {
        self.body.envelope().is_retained
    }

    /// A number that rises with each notice or event that its sender sends to anyone. It is 0 for a
    /// retained value, and from a sender of the first release.
    #[doc(hidden)]
    pub fn sequence(&self) -> u64 {
        self.body.envelope().sequence
    }

    /// Its body.
    pub fn body(&self) -> &Body {
        &self.body
    }

    /// Its body, to keep.
    pub fn into_body(self) -> Body {
        self.body
    }

    /// How it was addressed.
    pub fn kind(&self) -> NoticeKind {
        NoticeKind::of(self.body.envelope().flow)
    }

    /// The name under which it was posted, if it is an event.
    pub fn event(&self) -> Option<&str> {
        self.subscription().map(|_| self.body.text())
    }

    /// The subscription that brought it, if it is an event.
    pub fn subscription(&self) -> Option<Subscription> {
        (self.kind() == NoticeKind::Event).then_some(Subscription(self.body.envelope().flow))
    }

    /// Who sent it.
    pub fn sender(&self) -> &Peer {
        self.body.sender().expect("every notice is made with its sender")
    }
}

impl std::fmt::Debug for Notice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Notice").field(&self.body).field(&self.body.envelope()).finish()
    }
}
