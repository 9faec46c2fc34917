//! A Python object's hold on a stream, a subscription or the like, which several tasks may use.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::Notify;

use super::host::Host;
use crate::errors::{Fault, Result};

pub struct Slot<T> {
    pub host: Arc<Host>,
    value: RefCell<Option<Rc<T>>>,
    closed: Notify,
    /// What errors call it.
    name: &'static str,
}

impl<T> Slot<T> {
    pub fn new(host: Arc<Host>, name: &'static str, value: T) -> Rc<Self> {
        Rc::new(Self { host, value: Some(Rc::new(value)).into(), closed: Notify::new(), name })
    }

    pub fn get(&self) -> Result<Rc<T>> {
        self.value.borrow().clone().ok_or_else(|| Fault::closed(self.name))
    }

    /// Runs an operation that ends if the slot is closed meanwhile.
    pub async fn with<R>(&self, act: impl AsyncFnOnce(&T) -> Result<R>) -> Result<R> {
        let (closed, value) = (self.closed.notified(), self.get()?);
        tokio::select! {
            biased;
            result = act(&value) => result,
            () = closed => Err(Fault::closed(self.name)),
        }
    }

    /// Uses the value up.
    pub fn take(&self) -> Result<T> {
        let value = self.value.take().ok_or_else(|| Fault::closed(self.name))?;
        Rc::try_unwrap(value).map_err(|value| {
            self.value.replace(Some(value));
            Fault::invalid(format!("another task is using the {}", self.name))
        })
    }

    pub fn close(&self) {
        self.host.discard(self.value.take());
        if !self.host.has_forked() {
            self.closed.notify_waiters();
        }
    }
}

impl<T> Drop for Slot<T> {
    fn drop(&mut self) {
        self.host.discard(self.value.take());
    }
}
