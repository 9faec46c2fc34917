//! A Python object's hold on a part of an endpoint, such as a stream or a subscription.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;

use pyo3::prelude::*;

use super::session::Session;
use crate::errors::{Fault, Result};
use crate::interpreter::{Gil, in_destructor};

/// The part belongs to the session, which drops it on the endpoint's thread: when this is dropped,
/// or when the endpoint closes.
pub struct Owned<T> {
    session: Arc<Session>,
    part: Gil<Weak<RefCell<Option<T>>>>,
    key: usize,
    /// Whether the part outlives this.
    lasts: bool,
    is_taken: Gil<Cell<bool>>,
    /// What errors call it.
    name: &'static str,
}

impl<T: 'static> Owned<T> {
    pub fn new(py: Python<'_>, session: &Arc<Session>, name: &'static str, part: T) -> Self {
        let part = Rc::new(RefCell::new(Some(part)));
        let (part, key) = (Gil::new(Rc::downgrade(&part)), session.add(py, part));
        Self { session: session.clone(), part, key, lasts: false, is_taken: Gil::default(), name }
    }

    /// Has the part last until it is closed, even if this is dropped.
    pub fn lasting(mut self, lasts: bool) -> Self {
        self.lasts = lasts;
        self
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.session
    }

    /// Whether it has been [taken](Self::take).
    pub fn is_used_up(&self, py: Python<'_>) -> bool {
        self.is_taken.get(py).get()
    }

    fn with_cell<R>(
        &self,
        py: Python<'_>,
        act: impl FnOnce(&RefCell<Option<T>>) -> Result<R>,
    ) -> Result<R> {
        self.session
            .with(py, |_| act(&*self.part.get(py).upgrade().ok_or_else(|| self.closed())?))
    }

    pub fn with<R>(&self, py: Python<'_>, act: impl FnOnce(&T) -> Result<R>) -> Result<R> {
        self.with_cell(py, |cell| {
            act(cell
                .try_borrow()
                .map_err(|_| self.busy())?
                .as_ref()
                .ok_or_else(|| self.closed())?)
        })
    }

    pub fn with_mut<R>(&self, py: Python<'_>, act: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        self.with_cell(py, |cell| {
            let mut part = cell.try_borrow_mut().map_err(|_| self.busy())?;
            act(part.as_mut().ok_or_else(|| self.closed())?)
        })
    }

    /// Uses the part up.
    pub fn take<R>(&self, py: Python<'_>, act: impl FnOnce(T) -> Result<R>) -> Result<R> {
        self.with_cell(py, |cell| {
            let part = cell.try_borrow_mut().map_err(|_| self.busy())?.take();
            self.is_taken.get(py).set(true);
            act(part.ok_or_else(|| self.closed())?)
        })
    }

    /// Drops the part, unless it or its endpoint has gone already.
    pub fn close(&self, py: Python<'_>) -> Result<()> {
        match self.take(py, |_part| Ok(())) {
            Err(Fault::Closed(..)) => Ok(()),
            Err(Fault::Bus(error)) if error.kind() == ringbus::ErrorKind::Forked => Ok(()),
            closed => closed,
        }
    }

    fn closed(&self) -> Fault {
        Fault::closed(self.name)
    }

    fn busy(&self) -> Fault {
        Fault::invalid(format!(
            "the {} is in use by the code that this handler interrupts",
            self.name
        ))
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        in_destructor(|py| match self.lasts && !self.is_taken.get(py).get() {
            true => Ok(()),
            false => self.session.remove(py, self.key),
        });
    }
}
