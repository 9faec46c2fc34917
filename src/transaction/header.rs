//! The headers in which a transaction travels. docs/protocol.md gives their form.

use std::fmt::Write;

use super::{Pass, TransactionId};
use crate::identity::ClientId;
use crate::received::HeadersRef;

const TRANSACTION: &str = "ringbus-transaction";
const ROLLBACK_ONLY: &str = "ringbus-rollback-only";
const MAX_REASON: usize = 300;
/// In the pin of an initiator, which has not been called.
pub(super) const NO_SERVICE: u32 = 0;

/// Says that a transaction's calls to a service go to one instance.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Pin {
    /// A [key](service_key), which is shorter than the name.
    pub service: u32,
    pub instance: ClientId,
    /// If not, it lasts only until the one call that made it has been answered.
    pub is_firm: bool,
}

impl Pin {
    pub(super) fn firm(service: u32, instance: ClientId) -> Self {
        Self { service, instance, is_firm: true }
    }

    pub(super) fn is_replaced_by(&self, later: &Self) -> bool {
        self.service == later.service
    }
}

/// FNV-1a, which every process computes alike.
pub(crate) fn service_key(name: &str) -> u32 {
    let step = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    name.bytes().fold(0x811c_9dc5, step).max(NO_SERVICE + 1)
}

/// What the headers of a request or an answer say of its transaction.
#[derive(Debug)]
pub(crate) struct Carried<'a> {
    pub pass: Pass,
    pub rollback_only: Option<&'a str>,
    pins: &'a str,
}

impl<'a> Carried<'a> {
    /// Whether these headers put their message in a transaction. That header always comes first.
    #[inline]
    pub fn is_in(headers: HeadersRef<'_>) -> bool {
        headers.as_str().starts_with(TRANSACTION)
    }

    pub fn read(headers: HeadersRef<'a>) -> Option<Self> {
        let value = Self::is_in(headers).then(|| headers.get(TRANSACTION))??;
        let mut parts = value.splitn(4, ' ');
        let id = parts.next()?.parse::<TransactionId>().ok()?;
        let key = u128::from_str_radix(parts.next()?, 16).ok()?;
        let deadline = u64::from_str_radix(parts.next()?, 16).ok()?;
        let (pass, pins) = (Pass { id, key, deadline }, parts.next().unwrap_or_default());
        Some(Self { pass, rollback_only: headers.get(ROLLBACK_ONLY), pins })
    }

    pub fn pins(&self) -> impl Iterator<Item = Pin> + Clone {
        self.pins.split(' ').filter_map(|pin| {
            let (service, instance) = pin.split_once('@')?;
            Some(Pin::firm(u32::from_str_radix(service, 16).ok()?, instance.parse().ok()?))
        })
    }
}

pub(super) fn write(pass: &Pass, pins: &[Pin], rollback_only: Option<&str>) -> String {
    let Pass { id, key, deadline } = pass;
    let mut text = format!("{TRANSACTION}:{id} {key:x} {deadline:x}");
    pins.iter().for_each(|pin| _ = write!(text, " {:x}@{}", pin.service, pin.instance));
    rollback_only.into_iter().for_each(|reason| _ = write!(text, "\n{ROLLBACK_ONLY}:{reason}"));
    text + "\n"
}

/// A reason as a header's value.
pub(super) fn fit_reason(reason: &str) -> String {
    reason[..reason.floor_char_boundary(MAX_REASON)].replace(char::is_control, " ").trim().into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_headers_have_the_documented_form() {
        let pass = Pass { id: TransactionId(0x1f), key: 0xab, deadline: 0x10 };
        let pin = Pin::firm(service_key("a"), ClientId { uid: 7, serial: 0xc });
        let text = "ringbus-transaction:0000000000000000000000000000001f ab 10 e40c292c@7-c\n\
                    ringbus-rollback-only:no\n";
        assert_eq!(write(&pass, &[pin], Some("no")), text);
    }

    proptest! {
        #[test]
        fn whatever_is_written_is_read_back(
            (id, key, deadline) in any::<(u128, u128, u64)>(),
            pins in prop::collection::vec(any::<(u32, u32, u64)>(), 0..4),
            reason in prop::option::of("(?s).{0,400}"),
        ) {
            let pass = Pass { id: TransactionId(id), key, deadline };
            let pin = |(service, uid, serial)| Pin::firm(service, ClientId { uid, serial });
            let pins: Vec<_> = pins.into_iter().map(pin).collect();
            let reason = reason.as_deref().map(fit_reason);
            let text = write(&pass, &pins, reason.as_deref());
            let read = Carried::read(HeadersRef::received(text.as_bytes())).unwrap();
            prop_assert_eq!((read.pass, read.rollback_only), (pass, reason.as_deref()));
            prop_assert_eq!(read.pins().collect::<Vec<_>>(), pins);
        }
    }
}
