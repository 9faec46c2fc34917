//! Where the body and the headers of an outgoing message lie.

use std::borrow::Cow;
use std::sync::Arc;

use crate::error::Error;
use crate::memory::pool::Lease;
use crate::received::HeadersRef;
use crate::transaction::{Context, Work};

#[derive(Debug, Clone)]
pub(crate) enum Content<'a> {
    Slice(&'a [u8]),
    Slices(&'a [&'a [u8]]),
    Owned(Vec<u8>),
    Shared(Lease),
}

impl Content<'_> {
    /// The same bytes, without a copy.
    #[inline]
    pub fn borrowed(&self) -> Content<'_> {
        match self {
            Self::Owned(bytes) => Content::Slice(bytes),
            content => content.clone(),
        }
    }
}

/// A message's body, and its headers if it has any. This is no larger than the body alone, so a
/// message without headers has no more fields to fill in or to drop.
#[derive(Debug, Clone)]
pub(crate) enum Data<'a> {
    Body(Content<'a>),
    WithHeaders(Box<WithHeaders<'a>>),
}

#[derive(Debug, Clone)]
pub(crate) struct WithHeaders<'a> {
    content: Content<'a>,
    /// Well formed, and within the limits.
    pub text: Cow<'a, str>,
    /// The error for the first header that was refused. Sending the message gives this.
    pub fault: Option<Error>,
    /// Whether a forward leaves out the headers that its request came with.
    pub is_cleared: bool,
    pub membership: Membership,
}

/// Whether a message is part of a transaction.
#[derive(Debug, Clone, Default)]
pub(crate) enum Membership {
    /// As a call, it joins its sender's current transaction, if there is one.
    #[default]
    Current,
    Outside,
    /// It has to be enlisted in this one before it can be sent.
    Wanted(Context),
    /// It has its transaction's headers.
    Enlisted(Arc<Work>),
}

impl<'a> Data<'a> {
    /// The same, without a copy of the body or the headers.
    #[inline]
    pub fn borrowed(&self) -> Data<'_> {
        match self {
            Self::Body(content) => Data::Body(content.borrowed()),
            Self::WithHeaders(both) => Data::WithHeaders(both.borrowed()),
        }
    }

    pub fn change_headers(&mut self, change: impl FnOnce(&mut WithHeaders<'a>)) {
        let mut both = match std::mem::replace(self, Self::Body(Content::Slice(&[]))) {
            Self::WithHeaders(both) => both,
            Self::Body(content) => {
                let (text, fault, is_cleared, membership) = Default::default();
                Box::new(WithHeaders { content, text, fault, is_cleared, membership })
            }
        };
        change(&mut both);
        *self = Self::WithHeaders(both);
    }

    #[inline(always)]
    pub fn content(&self) -> &Content<'a> {
        match self {
            Self::Body(content) => content,
            Self::WithHeaders(both) => &both.content,
        }
    }

    pub fn set_content(&mut self, content: Content<'a>) {
        match self {
            Self::Body(own) => *own = content,
            Self::WithHeaders(both) => both.content = content,
        }
    }

    #[inline(always)]
    pub fn headers(&self) -> HeadersRef<'_> {
        match self {
            Self::Body(_) => HeadersRef::default(),
            Self::WithHeaders(both) => HeadersRef::unchecked(&both.text),
        }
    }

    #[inline(always)]
    pub fn fault(&self) -> Option<&Error> {
        match self {
            Self::Body(_) => None,
            Self::WithHeaders(both) => both.fault.as_ref(),
        }
    }

    #[inline(always)]
    pub fn membership(&self) -> &Membership {
        match self {
            Self::Body(_) => &Membership::Current,
            Self::WithHeaders(both) => &both.membership,
        }
    }

    /// Whether it can be sent as it is.
    #[inline(always)]
    pub fn is_sound(&self) -> bool {
        self.fault().is_none() && !matches!(self.membership(), Membership::Wanted(_))
    }
}

impl WithHeaders<'_> {
    #[inline(never)]
    fn borrowed(&self) -> Box<WithHeaders<'_>> {
        let (content, text) = (self.content.borrowed(), Cow::from(&*self.text));
        let (fault, membership) = (self.fault.clone(), self.membership.clone());
        Box::new(WithHeaders { content, text, fault, membership, ..*self })
    }
}

const _: () = assert!(size_of::<Data<'_>>() == size_of::<Content<'_>>());
