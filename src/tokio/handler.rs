//! An asynchronous handler, and one run of it.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::request::{Owner, Request};
use super::transaction::poll_in;
use crate::engine::{DeferredCall, errors};
use crate::error::Result;
use crate::received::Body;

type Handling = Pin<Box<dyn Future<Output = Result<()>> + Send>>;
pub(super) type Handler = Arc<dyn Fn(Request) -> Handling + Send + Sync>;

/// A handler's future, from before its handler is called.
pub(super) struct Run {
    pub service: u32,
    pub time_limit: Option<Duration>,
    unstarted: Option<(Handler, Request)>,
    handling: Option<Handling>,
    owner: Owner,
}

impl Run {
    pub fn new(
        service: u32,
        handler: Handler,
        call: Arc<DeferredCall>,
        body: Body,
        time_limit: Option<Duration>,
    ) -> Self {
        let unstarted = Some((handler, Request::new(Owner(call.clone()), body)));
        Self { service, time_limit, unstarted, handling: None, owner: Owner(call) }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let polled = catch_unwind(AssertUnwindSafe(|| {
            poll_in(self.owner.0.transaction(), || {
                if let Some((handler, request)) = self.unstarted.take() {
                    self.handling = Some(handler(request));
                }
                self.handling.as_mut().map_or(Poll::Pending, |handling| handling.as_mut().poll(cx))
            })
        }));
        match polled {
            Ok(Poll::Pending) => return Poll::Pending,
            Ok(Poll::Ready(Ok(()))) => {}
            Ok(Poll::Ready(Err(error))) => self.owner.0.abort(|| errors::handler_failed(&error)),
            Err(panic) => {
                let error = errors::panicked(&*panic);
                self.owner.0.abort(|| error);
            }
        }
        Poll::Ready(())
    }

    /// Runs it to its end, or to its time limit.
    pub async fn finish(mut self) {
        let Some(limit) = self.time_limit else { return poll_fn(|cx| self.poll(cx)).await };
        if tokio::time::timeout(limit, poll_fn(|cx| self.poll(cx))).await.is_err() {
            self.owner.0.abort(|| errors::too_long(limit));
        }
    }
}
