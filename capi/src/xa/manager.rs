//! The resource manager that the program is linked with, from `tpopen` to `tpclose`.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use ringbus::Builder;
use ringbus_ipc::fork::Generation;
use ringbus_transactions::Participant;

use super::opening::Opening;
use super::resource::XaResource;
use super::switch::Switch;
use super::threads::{self, Opener};
use crate::abi::{IDENT, TPEINVAL, TPEPROTO, TPERMERR};
use crate::args::Text;
use crate::error::{Result, entry, fault, require};

/// How long the last `tpclose` waits for the participant's threads to close the switch.
const CLOSING_TIME: Duration = Duration::from_secs(5);

static LINKED: OnceLock<(String, Switch)> = OnceLock::new();

#[derive(Default)]
struct State {
    group: Option<String>,
    /// With the number of the program's threads that use it.
    running: Option<(Participant<XaResource>, usize)>,
}

thread_local! {
    /// Set while this thread is counted as a user.
    static USING: Cell<Option<Generation>> = const { Cell::new(None) };
}

fn state() -> MutexGuard<'static, State> {
    static STATE: Mutex<State> = Mutex::new(State { group: None, running: None });
    let mut state = STATE.lock().unwrap_or_else(PoisonError::into_inner);
    state.running.take_if(|(it, _)| it.resource().0.generation.has_forked());
    state
}

fn is_counted(using: Option<Generation>) -> bool {
    using.is_some_and(|generation| !generation.has_forked())
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_set_resource_manager(name: Text<'_>, switch: Option<&Switch>) -> c_int {
    entry(-1, || {
        let name = name.name("resource manager", IDENT)?;
        let switch = switch.ok_or_else(|| fault(TPEINVAL, "the switch is NULL"))?;
        let is_taken = !switch.is_null() && LINKED.set((name.into(), *switch)).is_err();
        require(!is_taken, TPEPROTO, "the process has a resource manager already").map(|()| 0)
    })
}

/// Has the next opening use the strings of this group of the application.
pub fn choose_group(group: &[u8]) {
    state().group = (!group.is_empty()).then(|| String::from_utf8_lossy(group).into());
}

/// Whether the process has a resource manager that waits to be given `xa_start`.
pub fn needs_start() -> bool {
    LINKED.get().is_some_and(|(_, switch)| !switch.registers())
}

/// Opens it for this thread, unless that has been done. The first opening starts recovery. Gives
/// `None` if the process has no resource manager.
pub fn open() -> Result<Option<Participant<XaResource>>> {
    let Some((name, switch)) = LINKED.get() else { return Ok(None) };
    let (failed, mut state) = (|cause: String| fault(TPERMERR, cause), state());
    let (participant, users) = match state.running.take() {
        Some(running) => state.running.insert(running),
        None => {
            let opening = Opening::read(name, state.group.as_deref())?;
            let opener = Opener::new(name.clone(), *switch, opening);
            opener.open().map_err(failed)?;
            let started = Participant::start(XaResource(opener), &Builder::new());
            state.running.insert((started.map_err(|error| failed(error.to_string()))?, 0))
        }
    };
    participant.resource().0.open().map_err(failed)?;
    *users += usize::from(!is_counted(USING.replace(Some(Generation::current()))));
    Ok(Some(participant.clone()))
}

/// Closes it for this thread. The last user also stops the participant, and waits for its threads:
/// to a resource manager, a process that exits without closing has crashed.
pub fn close() -> Result<()> {
    if is_counted(USING.take()) {
        let mut state = state();
        state.running.iter_mut().for_each(|(_, users)| *users -= 1);
        if let Some((participant, _)) = state.running.take_if(|(_, users)| *users == 0) {
            let opener = participant.resource().0.clone();
            drop(participant);
            opener.await_others(CLOSING_TIME);
        }
    }
    threads::close().map_or(Ok(()), |cause| Err(fault(TPERMERR, cause)))
}
