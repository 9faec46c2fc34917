//! The limits and access rules of a bus. The supervisor hands them to every endpoint, so that
//! both ends of a link enforce them, with or without a supervisor.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind, Result};
use crate::identity::Peer;
use crate::queue_operation::Operation;
use crate::{name, retained_services, transaction, wildcard};

/// The limits and access rules of a bus. Start from the default and change what you need.
///
/// ```
/// # fn example() -> ringbus::Result<()> {
/// let mut policy = ringbus::supervisor::Policy::default();
/// policy.limits.max_message = 1 << 20;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Policy {
    /// The limits of the whole bus.
    pub limits: Limits,
    /// Other limits for some services. The first entry that matches a service applies.
    pub services: Vec<ServiceLimits>,
    /// Who may do what.
    pub access: Access,
    /// By queue, the service that it feeds. Enqueuing there takes the right to call that service.
    pub feeds: BTreeMap<String, String>,
}

/// The limits of a bus. Sizes are in bytes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Limits {
    /// The largest body. Default 64 MiB, at most 1 GiB.
    pub max_message: usize,
    /// The requests that one caller may have waiting at one instance. Default 1,024.
    pub window: usize,
    /// The bytes that may wait unread on one link: of requests, of replies, and for each
    /// subscription or kind of notice. A message is let in while less is waiting. Default 4 MiB.
    pub window_bytes: usize,
    /// The messages that one sender may have waiting for one subscription or kind of notice.
    /// Default 4,096.
    pub notice_window: usize,
    /// The calls that one endpoint may have begun and not collected. Default 65,536.
    pub max_calls: usize,
    /// The services and subscriptions of one endpoint. Default 65,536.
    pub max_names: usize,
    /// The shared memory that one side of a link may use for large bodies. Default 512 MiB.
    pub link_memory: usize,
    /// The links that may lead to one endpoint. Default 16,384.
    pub links_per_endpoint: usize,
    /// The links that one user's endpoints may have opened. Default unlimited.
    pub links_per_user: Option<usize>,
    /// The shared memory that one user's endpoints may have made. Default unlimited.
    pub memory_per_user: Option<usize>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_message: 64 << 20,
            window: 1024,
            window_bytes: 4 << 20,
            notice_window: 4096,
            max_calls: 1 << 16,
            max_names: 1 << 16,
            link_memory: 512 << 20,
            links_per_endpoint: 1 << 14,
            links_per_user: None,
            memory_per_user: None,
        }
    }
}

/// The limits of the services that a pattern matches. `None` leaves the bus's own.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ServiceLimits {
    /// A service's name, or a pattern with `*` and `>`.
    pub pattern: String,
    /// The requests that one caller may have waiting at one instance.
    pub window: Option<usize>,
    /// The requests that may wait at one instance in all. Its callers get equal shares of this
    /// as their windows, and never less than one.
    pub queue_depth: Option<usize>,
    /// The largest request, if less than the bus's.
    pub max_message: Option<usize>,
    /// How long an instance may work on one call.
    pub time_limit: Option<Duration>,
}

/// Who may do what. The supervisor's own user and root may do everything.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Access {
    /// Who else may connect.
    pub connect: Users,
    /// Who else may see the bus's status and control it.
    pub admin: Users,
    /// For each action and name, the first rule that matches decides. Where none does, anyone who
    /// may connect is allowed.
    pub rules: Vec<Rule>,
}

/// Some users.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Users {
    /// All of them.
    pub everyone: bool,
    /// These.
    pub uids: Vec<u32>,
    /// The members of these groups.
    pub gids: Vec<u32>,
}

/// Restricts an action on some names to some users.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rule {
    /// What it restricts.
    pub action: Action,
    /// The service, event or queue, or a pattern with `*` and `>`.
    pub pattern: String,
    /// Who is allowed.
    pub allow: Users,
}

/// Something done with the name of a service, an event or a queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Action {
    /// Offering a service.
    Advertise,
    /// Calling a service, forwarding to it, or having events delivered to it.
    Call,
    /// Posting an event.
    Post,
    /// Receiving an event.
    Subscribe,
    /// Putting a message in a queue, or having events delivered to it.
    Enqueue,
    /// Taking a message from a queue, or looking at its dead letters.
    Dequeue,
}

impl Rule {
    /// Allows `action` on the names that `pattern` matches only to `allow`.
    pub fn new(action: Action, pattern: impl Into<String>, allow: Users) -> Self {
        Self { action, pattern: pattern.into(), allow }
    }

    /// Whether this rule decides every case that `later` would, so that `later` has no effect.
    pub fn hides(&self, later: &Self) -> bool {
        let mut parts = self.pattern.split('.').zip(later.pattern.split('.'));
        self.action == later.action
            && name::matches(&self.pattern, &later.pattern)
            && !parts.any(|parts| parts == ("*", ">"))
    }

    /// Whether the `later` rules keep out everyone whom this one was meant to keep out.
    fn is_backed_by(&self, later: &[Self]) -> bool {
        let meant = wildcard::literal_prefix(&self.pattern);
        let effective = |other: &&Self| {
            other.action == self.action && wildcard::find_false_wildcard(&other.pattern).is_none()
        };
        for other in later.iter().filter(effective) {
            let prefix = wildcard::literal_prefix(&other.pattern);
            let overlaps = meant.starts_with(prefix) || prefix.starts_with(meant);
            if overlaps && !self.allow.cover(&other.allow) {
                return false;
            }
            if meant.starts_with(prefix) && other.pattern.strip_prefix(prefix) == Some(">") {
                return true;
            }
        }
        self.allow.everyone
    }
}

impl Access {
    /// Checks the pattern of the rule at `index`, if there is one.
    ///
    /// # Errors
    /// [`ErrorKind::Invalid`] if it is malformed, or if it has a
    /// [false wildcard](crate::supervisor::check_wildcards) that leaves names open to users whom
    /// the rule was meant to keep out.
    pub fn check_rule(&self, index: usize) -> Result<()> {
        let Some((rule, later)) = self.rules.get(index..).and_then(<[_]>::split_first) else {
            return Ok(());
        };
        name::check_pattern(&rule.pattern)?;
        match wildcard::check_wildcards(&rule.pattern) {
            Err(error) if !rule.is_backed_by(later) => {
                Err(Error::invalid(format!("the rule would protect nothing: {error}")))
            }
            _ => Ok(()),
        }
    }
}

impl Users {
    /// Whether these users are certain to include all of `other`.
    fn cover(&self, other: &Self) -> bool {
        let within = |all: &[u32], some: &[u32]| some.iter().all(|id| all.contains(id));
        self.everyone
            || (!other.everyone
                && within(&self.uids, &other.uids)
                && within(&self.gids, &other.gids))
    }

    fn include(&self, peer: &Peer) -> bool {
        self.everyone
            || self.uids.contains(&peer.uid())
            || self.gids.iter().any(|gid| *gid == peer.gid || peer.groups.contains(gid))
    }
}

impl Policy {
    /// Checks that the limits are in range, that the patterns are well formed, and that each access
    /// rule passes its [check](Access::check_rule).
    ///
    /// # Errors
    /// [`ErrorKind::Invalid`], naming the first setting that is not.
    pub fn check(&self) -> Result<()> {
        let limits = &self.limits;
        within("max_message", Some(limits.max_message), 1, 1 << 30)?;
        within("window", Some(limits.window), 1, 1 << 20)?;
        within("window_bytes", Some(limits.window_bytes), 1 << 12, 1 << 26)?;
        within("notice_window", Some(limits.notice_window), 1, 1 << 20)?;
        within("max_calls", Some(limits.max_calls), 1, 1 << 20)?;
        within("max_names", Some(limits.max_names), 1, 1 << 20)?;
        // Room for the largest body, in a slot that is rounded up.
        let least = (2 * limits.max_message).max(1 << 20);
        within("link_memory", Some(limits.link_memory), least, usize::MAX)?;
        within("links_per_endpoint", Some(limits.links_per_endpoint), 1, 1 << 20)?;
        for service in &self.services {
            name::check_pattern(&service.pattern)?;
            within("window", service.window, 1, 1 << 20)?;
            within("queue_depth", service.queue_depth, 1, usize::MAX)?;
            within("max_message", service.max_message, 1, limits.max_message)?;
            if service.time_limit == Some(Duration::ZERO) {
                return Err(Error::invalid("`time_limit` must be more than zero"));
            }
        }
        (0..self.access.rules.len()).try_for_each(|index| self.access.check_rule(index))
    }
}

/// Checks that a setting, if it is set, is from `low` to `high`.
pub(crate) fn within(setting: &str, value: Option<usize>, low: usize, high: usize) -> Result<()> {
    let Some(value) = value.filter(|value| !(low..=high).contains(value)) else { return Ok(()) };
    let range = if high == usize::MAX {
        format!("at least {low}")
    } else {
        format!("from {low} to {high}")
    };
    Err(Error::invalid(format!("`{setting}` is {value}, and must be {range}")))
}

/// How the names of the bus's own services and events start, now and in later releases.
const RESERVED: &str = "ringbus.";

/// A bridge gives its status at the service that has this before the bridge's client id. It is not
/// under `ringbus.`, where a released supervisor lets no other user advertise.
pub const BRIDGE_STATUS_PREFIX: &str = "ringbus-bridge.status.";

/// A policy, with the user who runs the bus.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BusPolicy {
    pub owner: u32,
    pub settings: Policy,
}

impl BusPolicy {
    #[inline]
    pub fn limits(&self) -> &Limits {
        &self.settings.limits
    }

    pub fn service(&self, service: &str) -> Option<&ServiceLimits> {
        self.settings.services.iter().find(|limits| name::matches(&limits.pattern, service))
    }

    pub fn max_request(&self, service: &str) -> usize {
        self.service(service).and_then(|own| own.max_message).unwrap_or(self.limits().max_message)
    }

    #[inline]
    pub fn is_privileged(&self, uid: u32) -> bool {
        uid == 0 || uid == self.owner
    }

    pub fn may_connect(&self, peer: &Peer) -> Result<()> {
        let Access { connect, admin, .. } = &self.settings.access;
        if self.is_privileged(peer.uid()) || connect.include(peer) || admin.include(peer) {
            return Ok(());
        }
        Err(denied(peer, "connect to this bus", "access.connect"))
    }

    pub fn may_administer(&self, peer: &Peer) -> Result<()> {
        if self.is_privileged(peer.uid()) || self.settings.access.admin.include(peer) {
            return Ok(());
        }
        Err(denied(peer, "administer this bus", "access.admin"))
    }

    #[inline]
    pub fn may(&self, peer: &Peer, action: Action, name: &str) -> Result<()> {
        if self.is_privileged(peer.uid()) {
            return Ok(());
        }
        self.may_connect(peer)?;
        match (action, Operation::of(name)) {
            (Action::Advertise | Action::Post, _) if name.starts_with(RESERVED) => {
                let message = format!("{name:?} is reserved for the bus's own user and root");
                Err(Error::new(ErrorKind::Denied, message))
            }
            (Action::Advertise, _) if name.starts_with(BRIDGE_STATUS_PREFIX) => {
                let message = || format!("{name:?} is reserved for the client with that id");
                let is_own = name[BRIDGE_STATUS_PREFIX.len()..] == peer.id.to_string();
                is_own.then_some(()).ok_or_else(|| Error::new(ErrorKind::Denied, message()))
            }
            (Action::Call, _) if name.starts_with(BRIDGE_STATUS_PREFIX) => {
                self.may_administer(peer)
            }
            (Action::Call, Some((Operation::Enqueue, queue))) => self.may_enqueue(peer, queue),
            (Action::Call, Some((Operation::Dequeue, queue))) => {
                self.rule(peer, Action::Dequeue, queue)
            }
            (Action::Call, Some((Operation::Status, queue))) => (self.may_administer(peer))
                .or_else(|_| self.may_enqueue(peer, queue))
                .or_else(|_| self.rule(peer, Action::Dequeue, queue)),
            (Action::Call, _) if name == retained_services::SERVICE => Ok(()),
            (Action::Call, _) if name == retained_services::STATUS_SERVICE => {
                self.may_administer(peer)
            }
            (Action::Call, _) if name == transaction::PARTICIPANT_SERVICE => Ok(()),
            (Action::Call, _) if name == transaction::ADMIN_SERVICE => self.may_administer(peer),
            (Action::Enqueue, _) => self.may_enqueue(peer, name),
            _ => self.rule(peer, action, name),
        }
    }

    /// Whether `subscriber` may have `event`, or have it delivered to `service`.
    pub fn may_receive(&self, subscriber: &Peer, event: &str, service: Option<&str>) -> Result<()> {
        self.may(subscriber, Action::Subscribe, event)?;
        service.map_or(Ok(()), |service| self.may(subscriber, Action::Call, service))
    }

    /// Whether `peer` may post some event that `pattern` matches. It can say yes wrongly, if only
    /// several rules together forbid them all.
    pub fn may_post_some(&self, peer: &Peer, pattern: &str) -> bool {
        let rules = self.settings.access.rules.iter().filter(|rule| rule.action == Action::Post);
        let mut verdicts =
            rules.filter(|rule| name::overlap(&rule.pattern, pattern)).filter_map(|rule| {
                let allows = rule.allow.include(peer);
                (allows || name::covers(&rule.pattern, pattern)).then_some(allows)
            });
        self.is_privileged(peer.uid())
            || !pattern.starts_with(RESERVED) && verdicts.next() != Some(false)
    }

    /// The place of the rule that says who may subscribe to `event`, if there is one.
    #[inline]
    pub fn subscribe_rule(&self, event: &str) -> Option<usize> {
        let applies =
            |it: &Rule| it.action == Action::Subscribe && name::matches(&it.pattern, event);
        self.settings.access.rules.iter().position(applies)
    }

    /// A queue calls its service as the bus's own user, so the right to do that is checked here.
    fn may_enqueue(&self, peer: &Peer, queue: &str) -> Result<()> {
        self.rule(peer, Action::Enqueue, queue)?;
        self.settings.feeds.get(queue).map_or(Ok(()), |fed| self.rule(peer, Action::Call, fed))
    }

    fn rule(&self, peer: &Peer, action: Action, name: &str) -> Result<()> {
        let applies = |rule: &&Rule| rule.action == action && name::matches(&rule.pattern, name);
        if self
            .settings
            .access
            .rules
            .iter()
            .find(applies)
            .is_none_or(|rule| rule.allow.include(peer))
        {
            return Ok(());
        }
        let verb = match action {
            Action::Advertise => "advertise",
            Action::Call => "call",
            Action::Post => "post",
            Action::Subscribe => "subscribe to",
            Action::Enqueue => "enqueue to",
            Action::Dequeue => "dequeue from",
        };
        Err(denied(peer, &format!("{verb} {name:?}"), "access.rules"))
    }
}

fn denied(peer: &Peer, what: &str, setting: &str) -> Error {
    let uid = peer.uid();
    let message = format!("user {uid} may not {what}; see `{setting}` in the bus's configuration");
    Error::new(ErrorKind::Denied, message)
}
