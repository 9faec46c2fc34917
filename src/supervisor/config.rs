//! What a supervisor is told to run: a policy, and the servers that it manages.

use std::collections::{BTreeMap, HashSet};
use std::ffi::{CString, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::unistd::{Uid, User, getgrouplist};
use ringbus_ipc::process::Credentials;

use crate::error::{Error, Result};
use crate::name;
use crate::policy::{Policy, within};

/// The most instances that one server can have.
pub(super) const MAX_INSTANCES: usize = 1024;

/// Fewer descriptors than this are too few to load a program and join the bus.
const MIN_OPEN_FILES: usize = 16;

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
    /// Its soft limit on open descriptors, if not the one that the supervisor was started with.
    pub open_files: Option<usize>,
    /// Its file mode creation mask. Default `0o022`.
    pub umask: u32,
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
    /// The restarts in a row after which the server is given up, or [`Self::UNLIMITED`]. Default 5.
    pub max_restarts: usize,
    /// The folder given to [`Self::follow_link`], and where it led when it was last resolved.
    link: Option<(PathBuf, PathBuf)>,
}

impl Server {
    /// As `max_restarts`, has the server restarted for ever.
    pub const UNLIMITED: usize = usize::MAX;
    /// The `umask` of a server that sets none.
    pub const DEFAULT_UMASK: u32 = 0o022;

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
            open_files: None,
            umask: Self::DEFAULT_UMASK,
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
            link: None,
        }
    }

    /// Says that `folder` is reached through a symbolic link that may be moved, such as `current`.
    /// A program and a `directory` under it are resolved together at each start, and a reload
    /// replaces the instances that were started while the link led elsewhere.
    pub fn follow_link(&mut self, folder: &Path) {
        let target = folder.canonicalize().unwrap_or_else(|_| folder.into());
        self.link = Some((folder.into(), target));
    }

    /// This server with the paths that a process started now would have.
    pub(super) fn resolved(&self) -> Self {
        let mut server = self.clone();
        if let Some((folder, _)) = &self.link {
            server.follow_link(folder);
        }
        server.with_link_applied()
    }

    fn with_link_applied(mut self) -> Self {
        let Some((folder, target)) = self.link.take() else { return self };
        let apply = |path: &Path| match path.strip_prefix(&folder) {
            Ok(rest) => target.components().chain(rest.components()).collect(),
            Err(_) => path.to_owned(),
        };
        if let Some(program) = self.command.first_mut() {
            *program = apply(Path::new(program)).into();
        }
        self.directory = self.directory.as_deref().map(apply);
        self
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
        within("open_files", self.open_files, MIN_OPEN_FILES, 1 << 30)?;
        if self.umask > 0o777 {
            return Err(Error::invalid("`umask` must be from 000 to 777, in octal"));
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
        if self.link.is_some() {
            return self.clone().with_link_applied().fingerprint();
        }
        let command: Vec<_> = self.command.iter().map(|word| word.as_bytes()).collect();
        let directory = self.directory.as_ref().map(|path| path.as_os_str().as_bytes());
        let user = self.user.as_ref().map(|Account { name, home, credentials: ids }| {
            (name, home.as_os_str().as_bytes(), ids.uid, ids.gid, &ids.groups)
        });
        let bytes = postcard::to_allocvec(&(command, &self.env, directory, user));
        let mut bytes = bytes.unwrap_or_default();
        // Settings that the first release lacks count only when they are set.
        let added = (self.open_files, self.umask);
        if added != (None, Self::DEFAULT_UMASK) {
            bytes.extend(postcard::to_allocvec(&added).unwrap_or_default());
        }
        // FNV-1a.
        bytes.into_iter().fold(0xCBF2_9CE4_8422_2325, |hash, byte| {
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
