//! What a supervisor is told to run: a policy, and the servers that it manages.

use std::collections::{BTreeMap, HashSet};
use std::ffi::{CString, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use nix::unistd::{Uid, User, getgrouplist};
use ringbus_ipc::process::Credentials;

use crate::error::{Error, Result};
use crate::name;
use crate::policy::{Policy, within};

/// The most instances that one server can have.
pub(super) const MAX_INSTANCES: usize = 1024;

/// Everything that a reload can change. A [`Policy`] converts into one with no servers.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The limits and access rules.
    pub policy: Policy,
    /// The servers to start and keep running.
    pub servers: Vec<Server>,
}

impl From<Policy> for Config {
    fn from(policy: Policy) -> Self {
        Self { policy, servers: Vec::new() }
    }
}

impl Config {
    /// Checks the policy and each server.
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid), naming the first setting that is wrong.
    pub fn check(&self) -> Result<()> {
        self.policy.check()?;
        let mut names = HashSet::new();
        for server in &self.servers {
            server.check()?;
            if !names.insert(&server.name) {
                return Err(Error::invalid(format!("two servers are named {:?}", server.name)));
            }
        }
        Ok(())
    }
}

/// A program that the supervisor starts and keeps running.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Server {
    /// Its name in orders, logs and the status.
    pub name: String,
    /// The program and its arguments. No shell reads them.
    pub command: Vec<OsString>,
    /// Variables to set, on top of the supervisor's own.
    pub env: BTreeMap<String, String>,
    /// Its working directory, if not the supervisor's.
    pub directory: Option<PathBuf>,
    /// Whom it runs as, if not the supervisor's user. Only root can change user.
    pub user: Option<Account>,
    /// How many processes to run. Default 1.
    pub instances: usize,
    /// How many there may be while requests queue up, if more than `instances`.
    pub max_instances: Option<usize>,
    /// The requests that must be waiting, for each instance, before one is added. Default 1.
    pub grow_at: usize,
    /// How long the load must have been low before instances are taken away. Default 30 s.
    pub shrink_after: Duration,
    /// The services that an instance must offer to count as ready. With none, an instance is
    /// measured against what its predecessors offered.
    pub provides: Vec<String>,
    /// Whether a replacement starts while the old instance still runs. Default true.
    pub overlap: bool,
    /// Whether an order may give it more than one instance. Default true.
    pub scalable: bool,
    /// How long an instance may take to become ready. Default 30 s.
    pub start_timeout: Duration,
    /// How long an instance may take to drain before it is terminated. Default 30 s.
    pub drain_timeout: Duration,
    /// The delay before a restart. It doubles with each failure in a row. Default 100 ms.
    pub backoff: Duration,
    /// The longest such delay. Default 10 s.
    pub max_backoff: Duration,
    /// The restarts in a row after which the server is given up. Default 5.
    pub max_restarts: usize,
}

impl Server {
    /// One instance of `command`, with the default settings.
    pub fn new(
        name: impl Into<String>,
        command: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Self {
        Self {
            name: name.into(),
            command: command.into_iter().map(Into::into).collect(),
            env: BTreeMap::new(),
            directory: None,
            user: None,
            instances: 1,
            max_instances: None,
            grow_at: 1,
            shrink_after: Duration::from_secs(30),
            provides: Vec::new(),
            overlap: true,
            scalable: true,
            start_timeout: Duration::from_secs(30),
            drain_timeout: Duration::from_secs(30),
            backoff: Duration::from_millis(100),
            max_backoff: Duration::from_secs(10),
            max_restarts: 5,
        }
    }

    /// Checks that the settings are in range. It does not look for the program.
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid), naming the first setting that is not.
    pub fn check(&self) -> Result<()> {
        name::check("server", &self.name)?;
        if self.command.first().is_none_or(|program| program.is_empty()) {
            return Err(Error::invalid("`command` must start with the name of a program"));
        }
        if self.command.iter().any(|word| word.as_encoded_bytes().contains(&0)) {
            return Err(Error::invalid("`command` has a zero byte"));
        }
        for (key, value) in &self.env {
            if key.is_empty() || key.contains(['=', '\0']) || value.contains('\0') {
                return Err(Error::invalid(format!("`env` cannot set {key:?} to {value:?}")));
            }
        }
        // An elastic server needs one instance, since it grows by the requests that wait at one.
        let least = usize::from(self.most() > self.instances);
        within("instances", Some(self.instances), least, MAX_INSTANCES)?;
        within("max_instances", self.max_instances, self.instances, MAX_INSTANCES)?;
        within("grow_at", Some(self.grow_at), 1, 1 << 20)?;
        for service in &self.provides {
            name::check("service", service)
                .map_err(|error| Error::invalid(format!("in `provides`, {error}")))?;
        }
        let times = [
            ("shrink_after", self.shrink_after),
            ("start_timeout", self.start_timeout),
            ("backoff", self.backoff),
            ("max_backoff", self.max_backoff),
        ];
        match times.iter().find(|(_, time)| time.is_zero()) {
            Some((setting, _)) => {
                Err(Error::invalid(format!("`{setting}` must be more than zero")))
            }
            None => Ok(()),
        }
    }

    /// Whether an order may give it this many instances.
    pub(super) fn allows(&self, size: usize) -> bool {
        self.scalable || size <= 1
    }

    pub(super) fn most(&self) -> usize {
        self.max_instances.unwrap_or(self.instances)
    }

    /// A hash of the settings whose change requires new processes. The ledger holds it for the next
    /// supervisor, which may be of a later release, so the way it is computed must never change.
    pub(super) fn fingerprint(&self) -> u64 {
        let command: Vec<_> = self.command.iter().map(|word| word.as_bytes()).collect();
        let directory = self.directory.as_ref().map(|path| path.as_os_str().as_bytes());
        let user = self.user.as_ref().map(|Account { name, home, credentials: ids }| {
            (name, home.as_os_str().as_bytes(), ids.uid, ids.gid, &ids.groups)
        });
        let bytes = postcard::to_allocvec(&(command, &self.env, directory, user));
        // FNV-1a.
        bytes.unwrap_or_default().into_iter().fold(0xCBF2_9CE4_8422_2325, |hash, byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01B3)
        })
    }
}

/// A user of this host, with the groups that the user is in.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Account {
    pub(super) name: String,
    pub(super) home: PathBuf,
    pub(super) credentials: Credentials,
}

impl Account {
    /// Looks up a user by name or by number.
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if the host has no such user.
    pub fn find(user: &str) -> Result<Self> {
        let failed = |cause| Error::system(format_args!("look up the user {user:?}"), cause);
        let found = match user.parse() {
            Ok(uid) => User::from_uid(Uid::from_raw(uid)),
            Err(_) => User::from_name(user),
        };
        let User { name, uid, gid, dir: home, .. } = found
            .map_err(failed)?
            .ok_or_else(|| Error::invalid(format!("this host has no user {user:?}")))?;
        let groups =
            getgrouplist(&CString::new(&*name).unwrap_or_default(), gid).map_err(failed)?;
        let groups = groups.into_iter().map(u32::from).collect();
        Ok(Self {
            name,
            home,
            credentials: Credentials { uid: uid.into(), gid: gid.into(), groups },
        })
    }

    /// The user's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The user's number.
    pub fn uid(&self) -> u32 {
        self.credentials.uid
    }
}
