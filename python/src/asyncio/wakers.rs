//! How the library's wakers, which any thread can wake, reach the event loop.
//!
//! A waker adds its key to a list, and writes to a descriptor that the loop watches. While the loop
//! is going to look at the list in any case, that system call is left out.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Wake, Waker};

#[derive(Default)]
struct List {
    keys: Vec<usize>,
    /// Whether the loop will look at `keys` without being woken.
    is_watched: bool,
}

pub struct Woken {
    list: Mutex<List>,
    bell: ringbus_ipc::poll::Waker,
}

struct Keyed(Arc<Woken>, usize);

impl Wake for Keyed {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut list = self.0.list();
        list.keys.push(self.1);
        if !list.is_watched && list.keys.len() == 1 {
            self.0.ring();
        }
    }
}

impl Woken {
    pub fn new() -> std::io::Result<Arc<Self>> {
        Ok(Arc::new(Self { list: Mutex::default(), bell: ringbus_ipc::poll::Waker::new()? }))
    }

    fn list(&self) -> MutexGuard<'_, List> {
        self.list.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn waker(self: &Arc<Self>, key: usize) -> Waker {
        Arc::new(Keyed(self.clone(), key)).into()
    }

    /// Promises a later [`unwatch`](Self::unwatch). Returns whether that had been promised already.
    pub fn watch(&self) -> bool {
        std::mem::replace(&mut self.list().is_watched, true)
    }

    /// Has later wakers write to the descriptor. If any key is waiting, it returns false instead.
    pub fn unwatch(&self) -> bool {
        let mut list = self.list();
        list.is_watched = !list.keys.is_empty();
        !list.is_watched
    }

    /// Moves the keys that have been woken to the end of `keys`.
    pub fn take(&self, keys: &mut Vec<usize>) {
        keys.append(&mut self.list().keys);
    }

    pub fn ring(&self) {
        self.bell.wake();
    }

    pub fn reset(&self) {
        self.bell.reset();
    }
}

impl AsFd for Woken {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
