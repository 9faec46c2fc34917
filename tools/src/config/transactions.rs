//! The table `[transactions]`, which becomes a managed server.

use std::path::Path;

use ringbus::supervisor::Server;
use ringbus_transactions::wire::{
    ADMIN_SERVICE, BEGIN_SERVICE, MIN_MAX_MESSAGE, PARTICIPANT_SERVICE, SERVER,
};

use super::kinds::{Count, PathFrom, Time};
use super::section::{Checked, Section};
use super::{built_in, tables};
use crate::transactions::Settings;

/// `folder` holds the configuration file. A relative `path` starts there.
pub fn read(section: &mut Section<'_>, folder: &Path) -> Checked<(Settings, Server)> {
    let mut settings =
        Settings::new(section.optional("path", PathFrom(folder))?.unwrap_or_default());
    section.read("max_open", Count, &mut settings.max_open)?;
    section.read("recovery_interval", Time, &mut settings.recovery_interval)?;

    let mut server = built_in::server(SERVER, &["transactions", "serve"], settings.flags());
    server.provides = [BEGIN_SERVICE, PARTICIPANT_SERVICE, ADMIN_SERVICE].map(Into::into).into();
    // Only one can hold the log.
    (server.overlap, server.scalable) = (false, false);
    tables::restarts(section, &mut server)?;
    Ok((settings, server))
}

/// Under a lower limit, a rollback could not always be asked for, nor every branch be recovered.
pub fn check_max_message(section: &Section<'_>, max_message: usize) -> Checked {
    if max_message >= MIN_MAX_MESSAGE {
        return Ok(());
    }
    let fault = format!(
        "`max_message` is {max_message}, and the coordinator needs at least {MIN_MAX_MESSAGE}; \
         raise it in [limits]"
    );
    Err(section.fault("", fault))
}
