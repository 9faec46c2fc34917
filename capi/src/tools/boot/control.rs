//! `tmboot`, `tmshutdown` and `tmipcrm`.
//!
//! The bus runs a copy of `$TUXCONFIG`, in which a server that has not been booted has no instances.
//! Booting one or shutting it down scales it, and then changes the copy to match.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;
use std::{fmt, fs, thread};

use lexopt::{Arg, Parser, ValueExt};
use ringbus::status::{ProcessState, ServerState};
use ringbus::{Admin, ErrorKind};

use super::application::*;
use super::search;
use crate::settings;
use crate::tools::command::{Failure, Result, at, complain, confirm, installed, ringbus};

pub const USAGE: &str = "[-y] [-q] [-A] [-S] [-s SERVER]... [-g GROUP]... [-i SRVID]...";
/// How long a reload may wait for servers that the command is not about.
const RELOAD_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Options {
    is_confirmed: bool,
    is_quiet: bool,
    /// `-A`: the supervisor and the queues.
    admin: bool,
    /// `-S`: all servers.
    all: bool,
    programs: Vec<String>,
    groups: Vec<String>,
    ids: Vec<u32>,
}

impl Options {
    fn parse(arguments: &mut Parser, is_boot: bool) -> Result<Self> {
        let mut options = Self::default();
        while let Some(argument) = arguments.next()? {
            match argument {
                Arg::Short('y') => options.is_confirmed = true,
                Arg::Short('q') => (options.is_confirmed, options.is_quiet) = (true, true),
                Arg::Short('A' | 'M') => options.admin = true,
                // The value names a machine, and there is only one.
                Arg::Short('B') => (_, options.admin) = (arguments.value()?, true),
                Arg::Short('l') => (_, options.all) = (arguments.value()?, true),
                Arg::Short('S') => options.all = true,
                Arg::Short('s') => options.programs.push(arguments.value()?.string()?),
                Arg::Short('g') => options.groups.push(arguments.value()?.string()?),
                Arg::Short('i') => options.ids.push(arguments.value()?.parse()?),
                // Clients never keep a bus from shutting down.
                Arg::Short('c') if !is_boot => {}
                Arg::Short('w') if is_boot => complain("ignoring -w"),
                Arg::Short(flag @ ('d' | 'w' | 'k')) if is_boot == (flag == 'd') => {
                    complain(format_args!("ignoring -{flag} {}", arguments.value()?.display()));
                }
                other => return Err(other.unexpected().into()),
            }
        }
        Ok(options)
    }

    fn is_partial(&self) -> bool {
        !(self.programs.is_empty() && self.groups.is_empty() && self.ids.is_empty())
    }

    /// How many of a server's ids are named. It has one for each instance that it can have.
    fn ids_of(&self, server: &Server) -> u32 {
        let is_own = |id: &&u32| id.checked_sub(server.id).is_some_and(|at| at < server.max);
        self.ids.iter().filter(is_own).count() as u32
    }

    /// The indexes of the servers that are meant.
    fn choose(&self, servers: &[Server]) -> Result<Vec<usize>> {
        let is_meant = |server: &Server| {
            let is_program = |path: &String| path.rsplit('/').next() == Some(&server.program);
            (self.programs.is_empty() || self.programs.iter().any(is_program))
                && (self.groups.is_empty() || self.groups.contains(&server.group))
                && (self.ids.is_empty() || self.ids_of(server) > 0)
                && (self.is_partial() || self.all || !self.admin)
        };
        let chosen: Vec<_> = (0..servers.len()).filter(|&at| is_meant(&servers[at])).collect();
        if chosen.is_empty() && self.is_partial() {
            return Err("no server of the application has that name, group and id".into());
        }
        Ok(chosen)
    }

    fn confirm(&self, verb: &str) -> Result {
        let is_asked = !(self.is_confirmed || self.is_partial() || self.admin || self.all);
        if is_asked { confirm(format_args!("{verb} the whole application?")) } else { Ok(()) }
    }

    fn say(&self, line: fmt::Arguments<'_>) {
        if !self.is_quiet {
            _ = writeln!(io::stdout(), "{line}");
        }
    }
}

struct Bus {
    /// As it is configured, and as it runs.
    configured: Application,
    booted: Application,
    directory: PathBuf,
    copy: PathBuf,
    /// Keeps another of these commands from changing the copy meanwhile.
    _lock: fs::File,
}

impl Bus {
    fn open() -> Result<(Self, Option<Admin>)> {
        let path = configured_path().ok_or("TUXCONFIG is not set")?;
        let (configured, directory) = (Application::read(&path)?, bus_directory(&path));
        let lock = fs::File::open(&path).and_then(|file| file.lock().map(|()| file));
        let (lock, copy) = (lock.map_err(at(&path))?, path.with_added_extension("booted"));
        let (mut admin, mut booted) = (supervisor(&directory)?, configured.clone());
        let earlier = Application::read(&copy).unwrap_or_default().servers;
        for server in &mut booted.servers {
            let earlier = earlier.iter().find(|earlier| earlier.name == server.name);
            server.instances = earlier.filter(|_| admin.is_some()).map_or(0, |it| it.instances);
        }
        for device in settings::values(&configured.rest, QUEUES) {
            match fs::read_to_string(device) {
                Ok(tables) => booted.rest += &format!("\n{tables}"),
                Err(error) => complain(format_args!("no queues are declared: {device}: {error}")),
            }
        }
        let mut bus = Self { configured, booted, directory, copy, _lock: lock };
        admin.iter_mut().try_for_each(|admin| bus.refresh(admin))?;
        Ok((bus, admin))
    }

    /// Notes the instances that have ended for good, which a reload would otherwise start again.
    fn refresh(&mut self, admin: &mut Admin) -> Result {
        let running = admin.status()?.servers;
        for server in &mut self.booted.servers {
            server.instances = match running.iter().find(|status| status.name == server.name) {
                Some(status) if status.state == ServerState::Failed => {
                    let alive =
                        status.instances.iter().filter(|it| it.state != ProcessState::Draining);
                    server.max = alive.count() as u32;
                    server.instances.min(server.max)
                }
                Some(status) if status.wanted > 0 => server.instances.max(1),
                _ => 0,
            };
        }
        Ok(())
    }

    fn start(&self) -> Result<Admin> {
        replace(&self.copy, &self.booted.text())?;
        let mut up = ringbus()?;
        up.args(["up", "--detach", "--config"]).arg(&self.copy).env("RINGBUS_DIR", &self.directory);
        up.envs(search::paths(&self.booted.rest, &installed("lib/ringbus/vendor")?));
        let output = up.output().map_err(at("ringbus".as_ref()))?;
        if !output.status.success() {
            _ = io::stderr().write_all(&output.stderr);
            return Err("the bus has not started".into());
        }
        Ok(Admin::connect(&self.directory)?)
    }

    /// Has the bus run as it is booted, with `change` made to the server at `index`.
    fn reload(&mut self, admin: &mut Admin, index: usize, change: fn(&mut Server)) -> Result {
        self.refresh(admin)?;
        let mut application = self.booted.clone();
        change(&mut application.servers[index]);
        replace(&self.copy, &application.text())?;
        // It takes effect at once, but is answered only when no server is starting or restarting.
        let (mut own, (report, answer)) = (Admin::connect(&self.directory)?, mpsc::channel());
        thread::spawn(move || report.send(own.reload()));
        match answer.recv_timeout(RELOAD_WAIT) {
            Ok(Err(error)) if error.kind() != ErrorKind::Aborted => Err(error.into()),
            Ok(_) => Ok(()),
            // An answer to a later order shows that the supervisor has read this one.
            Err(_) => Ok(admin.status().map(drop)?),
        }
    }

    /// Starts instances one at a time, until the server has `wanted` or one fails. Gives how many
    /// have started. As in Tuxedo, one that fails in `tpsvrinit` is not tried again.
    fn grow(&mut self, admin: &mut Admin, index: usize, wanted: u32) -> Result<u32> {
        self.reload(admin, index, Server::forbid_restarts)?;
        let server = &mut self.booted.servers[index];
        let before = server.instances;
        server.max = self.configured.servers[index].max;
        while server.instances < wanted {
            if let Err(error) = admin.scale(&server.name, server.instances as usize + 1) {
                // The rest is about a setting that is ours, and not the application's.
                let cause = error.message().rsplit_once("; to keep trying").map(|parts| parts.0);
                complain(cause.unwrap_or(error.message()));
                admin.scale(&server.name, server.instances as usize)?;
                break;
            }
            server.instances += 1;
        }
        let started = server.instances - before;
        self.reload(admin, index, |_| {}).map(|()| started)
    }

    /// Drains instances until the server has `wanted`.
    fn shrink(&mut self, admin: &mut Admin, index: usize, wanted: u32) -> Result {
        let server = &mut self.booted.servers[index];
        admin.scale(&server.name, wanted as usize)?;
        server.instances = wanted;
        if wanted == 0 {
            // The size holds until the next reload, and that reads the copy.
            return replace(&self.copy, &self.booted.text());
        }
        // A server that may grow keeps its extra instances for a while, unless it may not.
        self.reload(admin, index, |server| server.max = server.instances)?;
        self.reload(admin, index, |_| {})
    }
}

fn processes(count: u32) -> String {
    format!("{count} {}", if count == 1 { "process" } else { "processes" })
}

pub fn boot(arguments: &mut Parser) -> Result {
    let (options, (mut bus, admin)) = (Options::parse(arguments, true)?, Bus::open()?);
    let chosen = options.choose(&bus.configured.servers)?;
    options.confirm("Boot")?;
    let mut admin = admin.map_or_else(|| bus.start(), Ok)?;
    let (mut started, mut failed) = (0, Vec::new());
    // One at a time, since a server's tpsvrinit may call those before it.
    for index in chosen {
        let (server, now) =
            (bus.configured.servers[index].clone(), bus.booted.servers[index].instances);
        let wanted = match options.ids_of(&server) {
            0 => server.instances.max(u32::from(!options.programs.is_empty())),
            more => server.max.min(now + more),
        };
        if wanted <= now {
            continue;
        }
        let count = bus.grow(&mut admin, index, wanted)?;
        if count > 0 {
            options.say(format_args!("{}: {} ... Started.", server.name, processes(count)));
        }
        started += count;
        failed.extend((now + count < wanted).then_some(server.name));
    }
    options.say(format_args!("{} started.", processes(started)));
    if failed.is_empty() {
        return Ok(());
    }
    Err(format!("{} failed to start; the application's ULOG may say why", failed.join(", ")).into())
}

pub fn shutdown(arguments: &mut Parser) -> Result {
    let (options, (mut bus, admin)) = (Options::parse(arguments, false)?, Bus::open()?);
    let chosen = options.choose(&bus.configured.servers)?;
    let mut admin = admin.ok_or("the application is not running")?;
    options.confirm("Shut down")?;
    let is_whole = !options.is_partial() && (options.admin || !options.all);
    let mut stopped = 0;
    // In reverse, since a server's tpsvrdone may call those before it.
    for index in chosen.into_iter().rev() {
        let server = bus.booted.servers[index].clone();
        let fewer = match options.ids_of(&bus.configured.servers[index]) {
            0 => server.instances,
            fewer => fewer.min(server.instances),
        };
        if fewer > 0 {
            match bus.shrink(&mut admin, index, server.instances - fewer) {
                Err(Failure::Failed(cause)) if is_whole => complain(cause),
                result => result?,
            }
            options.say(format_args!("{}: shutdown succeeded", server.name));
            stopped += fewer;
        }
    }
    if is_whole {
        admin.down()?;
    }
    options.say(format_args!("{} stopped.", processes(stopped)));
    Ok(())
}

/// `tmipcrm`, which scripts run to clear away an earlier run. It needs no file at `$TUXCONFIG`.
pub fn remove(arguments: &mut Parser) -> Result {
    let (mut path, mut is_confirmed, mut only_looks) = (configured_path(), false, false);
    while let Some(argument) = arguments.next()? {
        match argument {
            Arg::Short('y') => is_confirmed = true,
            Arg::Short('n') => only_looks = true,
            Arg::Value(given) => path = Some(std::path::absolute(given)?),
            other => return Err(other.unexpected().into()),
        }
    }
    let directory = bus_directory(&path.ok_or("TUXCONFIG is not set")?);
    let Some(admin) = supervisor(&directory)? else { return Ok(()) };
    if only_looks {
        return Ok(writeln!(io::stdout(), "A bus is running in {}.", directory.display())?);
    }
    if !is_confirmed {
        confirm("The application is running. End it?")?;
    }
    Ok(admin.down()?)
}
