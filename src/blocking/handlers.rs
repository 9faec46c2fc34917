//! The user's handlers and callbacks, and running them.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};

use foldhash::HashMap;

use super::driver::{Scope, Serve};
use super::{Endpoint, Request};
use crate::engine::{Duties, LocalWork, Polled, errors, service_index};
use crate::error::Result;
use crate::link::LinkId;
use crate::message::Notice;
use crate::received::{Call, Reply};

type Handler = Box<dyn FnMut(&Request<'_>) -> Result<()> + Send>;
pub(super) type NoticeHandler = Box<dyn FnMut(&Endpoint, Notice) + Send>;
type Callback = Box<dyn FnOnce(&Endpoint, Result<Reply>) + Send>;

/// A handler is taken out of its place to be run or dropped, since either can use the endpoint.
#[derive(Default)]
pub(super) struct Handlers {
    /// By the index of their services.
    services: RefCell<Vec<Option<Handler>>>,
    callbacks: RefCell<HashMap<Call, Callback>>,
    notices: Cell<Option<NoticeHandler>>,
    /// While a handler of notices runs: whether it has been replaced.
    notices_replaced: Cell<Option<bool>>,
    /// How many handlers and callbacks have run.
    served: Cell<usize>,
}

impl Handlers {
    pub fn served(&self) -> usize {
        self.served.get()
    }

    #[inline(always)]
    fn count_served(&self) {
        self.served.set(self.served.get().wrapping_add(1));
    }

    pub fn add_service(&self, id: u32, handler: Handler) {
        let mut services = self.services.borrow_mut();
        let len = services.len().max(service_index(id) + 1);
        services.resize_with(len, || None);
        services[service_index(id)] = Some(handler);
    }

    #[inline(always)]
    fn swap_service(&self, id: u32, handler: Option<Handler>) -> Option<Handler> {
        std::mem::replace(&mut self.services.borrow_mut()[service_index(id)], handler)
    }

    pub fn add_callback(&self, call: Call, callback: Callback) {
        self.callbacks.borrow_mut().insert(call, callback);
    }

    pub fn has_callback(&self, call: Call) -> bool {
        self.callbacks.borrow().contains_key(&call)
    }

    #[inline]
    pub fn take_callback(&self, call: Call) -> Option<Callback> {
        let mut callbacks = self.callbacks.borrow_mut();
        if callbacks.is_empty() { None } else { callbacks.remove(&call) }
    }
}

impl Endpoint {
    pub(super) fn set_notice_handler(&self, handler: Option<NoticeHandler>) {
        match self.handlers.notices_replaced.get() {
            Some(_) => self.handlers.notices_replaced.set(Some(true)),
            None => self.change_duties(|duties| duties.notices = handler.is_some()),
        }
        self.handlers.notices.set(handler);
    }

    fn change_duties(&self, change: impl FnOnce(&mut Duties)) {
        let mut duties = self.driver.duties.get();
        change(&mut duties);
        self.driver.duties.set(duties);
    }

    #[inline(never)]
    fn handle_notice(&self, notice: Notice) {
        let handlers = &self.handlers;
        let Some(mut handler) = handlers.notices.take() else { return };
        handlers.notices_replaced.set(Some(false));
        self.change_duties(|duties| duties.notices = false);
        guarded(|| handler(self, notice));
        let is_replaced = handlers.notices_replaced.take() == Some(true);
        self.set_notice_handler(if is_replaced { handlers.notices.take() } else { Some(handler) });
    }

    #[inline(never)]
    fn call_back(&self, call: Call, outcome: Result<Reply>) {
        let Some(callback) = self.handlers.take_callback(call) else { return };
        self.change_duties(|duties| duties.callbacks = false);
        guarded(|| callback(self, outcome));
        self.change_duties(|duties| duties.callbacks = true);
    }
}

impl Scope<'_> {
    /// Runs the work that a poll has found: up to `limit` requests, or one other handler. Returns
    /// false if the poll found none. Fails only in the child of a handler that has forked.
    #[inline(always)]
    pub fn run(&self, polled: Polled, limit: usize) -> Result<bool> {
        let current = &self.endpoint.current;
        match polled {
            Polled::Requests(link) => current.set_aside(|| self.serve(link, limit)).map(|()| true),
            Polled::LocalWork => current.set_aside(|| self.run_local_work()).map(|()| true),
            _ => Ok(false),
        }
    }

    #[inline(never)]
    fn run_local_work(&self) -> Result<()> {
        let (endpoint, work) =
            (self.endpoint, self.engine().next_local_work(self.duties(Serve::Always)));
        match work {
            Some(LocalWork::Notice(notice)) => endpoint.handle_notice(notice),
            Some(LocalWork::Callback(call, outcome)) => endpoint.call_back(call, outcome),
            Some(LocalWork::Retire(service)) => return self.retire(service),
            None => return Ok(()),
        }
        endpoint.handlers.count_served();
        self.engine_again().map(|mut engine| engine.tick())
    }

    /// Serves a batch of one link's requests. Without a limit, it also waits briefly for more.
    #[inline(never)]
    fn serve(&self, link: LinkId, limit: usize) -> Result<()> {
        let (handlers, mut engine, mut served) = (&self.endpoint.handlers, self.engine(), 0);
        let mut request = Request::new(self.endpoint, engine.open_batch(link));
        while let Some(service) = request.start(&mut engine) {
            drop(engine);
            let mut handler = handlers.swap_service(service, None);
            let ran = catch_unwind(AssertUnwindSafe(|| {
                handler.as_mut().map_or(Ok(()), |it| it(&request))
            }));
            // This gives back `None`. Forgetting it spares the hot path a check for a destructor.
            std::mem::forget(handlers.swap_service(service, handler));
            let error = match ran {
                Ok(Ok(())) => None,
                Ok(Err(error)) => Some(errors::handler_failed(&error)),
                Err(panic) => Some(errors::panicked(&*panic)),
            };
            // First, so that a buffer that it holds goes back now.
            request.end(error.as_ref());
            self.endpoint.current.take();
            handlers.count_served();
            (engine, served) = (self.engine_again()?, served + 1);
            engine.finish(error, false);
            if !engine.batch_continues(served, self.duties(Serve::Always), limit == usize::MAX)
                || served == limit
            {
                break;
            }
        }
        engine.close_batch();
        Ok(())
    }

    #[cold]
    fn retire(&self, service: u32) -> Result<()> {
        let handler = self.endpoint.handlers.swap_service(service, None);
        guarded(|| drop(handler));
        self.engine_again().map(drop)
    }

    /// Drops the handlers of the withdrawn services for which nothing can be waiting.
    pub fn retire_withdrawn(&self) -> Result<()> {
        std::iter::from_fn(|| self.engine().next_retired()).try_for_each(|id| self.retire(id))
    }
}

/// A panic here has no call to fail. It is logged, and the wait that ran it carries on.
fn guarded(run: impl FnOnce()) {
    _ = catch_unwind(AssertUnwindSafe(run)).map_err(|panic| errors::panicked(&*panic));
}
