//! Gives a forked child its own copy of the shared memory that Python objects can reach.
//!
//! The parent gives such memory back in its own time, and it is then filled again. Without a copy,
//! the child's arrays would change, and the child could write into its parent's messages.

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::prelude::*;
use pyo3::types::PyDict;

/// The start and the length of some whole pages.
type Pages = (usize, usize);

#[derive(Default)]
struct Entry {
    holders: usize,
    /// Made before a fork, since the parent may give the memory back before the child runs.
    copy: Option<PrivateCopy>,
}

struct Registry {
    entries: BTreeMap<Pages, Entry>,
    /// The forks that are under way.
    forks: usize,
}

/// It is locked only with the GIL held, so it is never locked when Python forks.
static REGISTRY: Mutex<Registry> = Mutex::new(Registry { entries: BTreeMap::new(), forks: 0 });

fn registry() -> MutexGuard<'static, Registry> {
    REGISTRY.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Shared memory that Python code can reach for as long as this lasts.
pub struct Reachable(Pages);

impl Reachable {
    /// # Safety
    /// `bytes` lie in a shared segment, which stays mapped until the result is dropped.
    pub unsafe fn new(bytes: &[u8]) -> Self {
        // SAFETY: the call takes no pointers.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let start = bytes.as_ptr().expose_provenance();
        let (first, end) = (start / page * page, (start + bytes.len()).next_multiple_of(page));
        let pages = (first, end - first);
        registry().entries.entry(pages).or_default().holders += 1;
        Self(pages)
    }
}

impl Drop for Reachable {
    fn drop(&mut self) {
        let entries = &mut registry().entries;
        if let Some(entry) = entries.get_mut(&self.0) {
            entry.holders -= 1;
            if entry.holders == 0 {
                entries.remove(&self.0);
            }
        }
    }
}

/// An anonymous mapping.
struct PrivateCopy(Pages);

fn pointer(address: usize) -> *mut c_void {
    std::ptr::with_exposed_provenance_mut(address)
}

impl PrivateCopy {
    /// # Safety
    /// The pages are mapped.
    unsafe fn of((start, len): Pages) -> Option<Self> {
        let (access, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: the kernel chooses the place, so nothing is replaced.
        let copy = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, -1, 0) };
        (copy != libc::MAP_FAILED).then(|| {
            // SAFETY: both are mapped for `len` bytes, and they are different mappings.
            unsafe { libc::memcpy(copy, pointer(start), len) };
            Self((copy.expose_provenance(), len))
        })
    }

    /// # Safety
    /// The pages at `start` are those that were copied, and nothing needs them to stay shared.
    unsafe fn put_at(self, start: usize) {
        let ((copy, len), flags) = (self.0, libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
        // SAFETY: the caller's promise. The pages stay mapped, with the same contents.
        if unsafe { libc::mremap(pointer(copy), len, len, flags, pointer(start)) }
            != libc::MAP_FAILED
        {
            std::mem::forget(self);
        }
    }
}

impl Drop for PrivateCopy {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's own, and nothing refers to it.
        unsafe { libc::munmap(pointer(self.0.0), self.0.1) };
    }
}

#[pyfunction]
fn before() {
    let mut registry = registry();
    registry.forks += 1;
    for (&pages, entry) in &mut registry.entries {
        // SAFETY: an entry has a holder, which keeps its pages mapped.
        entry.copy = unsafe { PrivateCopy::of(pages) };
    }
}

#[pyfunction]
fn after_in_parent() {
    let mut registry = registry();
    registry.forks = registry.forks.saturating_sub(1);
    if registry.forks == 0 {
        registry.entries.values_mut().for_each(|entry| entry.copy = None);
    }
}

#[pyfunction]
fn after_in_child() {
    let mut registry = registry();
    registry.forks = 0;
    for (&(start, _), entry) in &mut registry.entries {
        if let Some(copy) = entry.copy.take() {
            // SAFETY: the entry's holder keeps the pages mapped, and a child never uses its
            // parent's links.
            unsafe { copy.put_at(start) };
        }
    }
}

pub fn install(py: Python<'_>) -> PyResult<()> {
    let hooks = PyDict::new(py);
    hooks.set_item("before", wrap_pyfunction!(before, py)?)?;
    hooks.set_item("after_in_parent", wrap_pyfunction!(after_in_parent, py)?)?;
    hooks.set_item("after_in_child", wrap_pyfunction!(after_in_child, py)?)?;
    py.import("os")?.call_method("register_at_fork", (), Some(&hooks)).map(drop)
}
