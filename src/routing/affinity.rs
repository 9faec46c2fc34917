//! Which instances may get a request that is in a transaction.

use super::routes::Recipient;
use crate::error::{Error, ErrorKind, Result};
use crate::identity::ClientId;
use crate::message::Message;
use crate::transaction::header::{Carried, service_key};

/// Those among `instances` that can have the request, or `None` if it is in no transaction.
///
/// A later call must see the transaction's earlier writes. So it goes to the instance that has a
/// branch for this service, or else to one that has a branch for another. `can_join` says whether
/// an instance could serve the request in a transaction at all.
#[cold]
pub(super) fn eligible(
    service: &str,
    instances: &[Recipient],
    message: &Message<'_>,
    mut can_join: impl FnMut(&Recipient) -> bool,
) -> Result<Option<Vec<ClientId>>> {
    let Some(carried) = Carried::read(message.all_headers()) else { return Ok(None) };
    let (pins, key) = (carried.pins(), service_key(service));
    if let Some(pin) = pins.clone().find(|pin| pin.service == key) {
        if !instances.iter().any(|it| it.peer == pin.instance) {
            let message =
                format!("the instance of {service:?} that has the transaction's work has gone");
            return Err(Error::new(ErrorKind::NoService, message));
        }
        return Ok(Some(vec![pin.instance]));
    }
    let able: Vec<_> = instances.iter().filter(|it| can_join(it)).map(|it| it.peer).collect();
    let has_branch = |&id: &ClientId| pins.clone().any(|pin| pin.instance == id);
    let with_branches: Vec<_> = able.iter().copied().filter(has_branch).collect();
    // If none is able, the attempt to send says why.
    Ok([with_branches, able].into_iter().find(|it| !it.is_empty()))
}
