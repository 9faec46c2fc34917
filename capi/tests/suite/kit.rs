//! The installed files, the programs that are built with them, and the bus that those run on.

use std::collections::HashMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, LazyLock, Mutex, OnceLock};
use std::time::{Duration, Instant};

use crate::host::{Host, LONG, RINGBUS, skip, stderr};

pub const CAPI: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../capi");
pub const STRICT: &str = "-g -Wall -Wextra -Werror";
const WATCHDOG: Duration = Duration::from_secs(120);

pub struct Kit {
    pub prefix: PathBuf,
    programs: PathBuf,
    built: Mutex<HashMap<String, Arc<OnceLock<PathBuf>>>>,
    /// Keeps another run of the suite out of the folder.
    _lock: File,
}

/// Whether `tool` is installed. If not, says that the test is skipped.
pub fn has(tool: &str) -> bool {
    let found = Command::new(tool).arg("--version").output().is_ok();
    if !found {
        skip(tool);
    }
    found
}

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}\n{}", output.status, stderr(&output));
    String::from_utf8(output.stdout).unwrap()
}

/// The Rust part, which cargo has built beside this test. Any newer one is of the same sources.
fn archive() -> PathBuf {
    let folder = fs::read_dir(std::env::current_exe().unwrap().parent().unwrap()).unwrap();
    let archives = folder.map(Result::unwrap).filter(|file| {
        let name = file.file_name().into_string().unwrap();
        name.starts_with("libringbus_xatmi") && name.ends_with(".a")
    });
    archives.max_by_key(|file| file.metadata().unwrap().modified().unwrap()).unwrap().path()
}

impl Kit {
    /// Installs once for all tests. Gives `None` on a host that cannot.
    pub fn get() -> Option<&'static Self> {
        static KIT: LazyLock<Kit> = LazyLock::new(Kit::install);
        (has("make") && has("cc")).then(|| &*KIT)
    }

    fn install() -> Self {
        let profile = Path::new(RINGBUS).parent().unwrap().file_name().unwrap();
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("capi").join(profile);
        fs::create_dir_all(&folder).unwrap();
        let lock = File::create(folder.join("lock")).unwrap();
        lock.lock().unwrap();
        // With a space, which is where the quoting in Makefiles and scripts goes wrong.
        let (prefix, programs) = (folder.join("a prefix"), folder.join("programs"));
        for old in [&prefix, &programs] {
            _ = fs::remove_dir_all(old);
        }
        fs::create_dir(&programs).unwrap();
        let kit = Self { prefix, programs, built: Mutex::default(), _lock: lock };
        run(&mut kit.make_install(&kit.prefix));
        kit
    }

    /// `make install`, of what cargo has built for the tests.
    pub fn make_install(&self, prefix: &Path) -> Command {
        let (mut make, build) = (Command::new("make"), self.prefix.with_file_name("build"));
        make.args(["-C", CAPI, "install", &format!("RINGBUS={RINGBUS}")]);
        for (name, path) in [("PREFIX", prefix), ("BUILD", &build), ("RUST_ARCHIVE", &archive())] {
            make.arg(format!("{name}={}", path.display()));
        }
        make
    }

    /// The folder for `TUXDIR` and `TMAXDIR`.
    pub fn vendor(&self) -> PathBuf {
        self.prefix.join("lib/ringbus/vendor")
    }

    /// `buildserver` or `buildclient`, in the folder of the C sources.
    pub fn tool(&self, name: &str) -> Command {
        let mut command = Command::new(self.prefix.join("bin").join(name));
        command.current_dir(format!("{CAPI}/tests/c")).env("CFLAGS", STRICT);
        command
    }

    /// The program that `NAME.c` makes. A server's services are the functions marked `SERVICE`.
    pub fn program(&self, name: &str) -> PathBuf {
        self.program_with(name, "NONE")
    }

    /// The same, linked with a resource manager of `stores/`.
    pub fn program_with(&self, name: &str, manager: &str) -> PathBuf {
        let key = if manager == "NONE" { name.into() } else { format!("{name}-{manager}") };
        let once = self.built.lock().unwrap().entry(key.clone()).or_default().clone();
        let build = || {
            let (source, path) = (format!("{name}.c"), self.programs.join(key.replace('/', "-")));
            let is_server = name.starts_with("servers/");
            let mut tool = self.tool(if is_server { "buildserver" } else { "buildclient" });
            for line in fs::read_to_string(format!("{CAPI}/tests/c/{source}")).unwrap().lines() {
                if let Some(service) = line.strip_prefix("SERVICE(") {
                    tool.args(["-s", service.trim_end_matches(')')]);
                }
            }
            tool.env("TUXDIR", format!("{CAPI}/tests/c/stores")).args(["-r", manager]);
            if manager.ends_with("-DB") {
                tool.args(["-f", "stores/berkeley.c"]);
            }
            run(tool.args(["-f", "-I.", "-f", &source, "-o"]).arg(&path));
            path
        };
        once.get_or_init(build).clone()
    }
}

pub fn is_under_valgrind() -> bool {
    std::env::var_os("RINGBUS_TEST_VALGRIND").is_some()
}

/// A private bus, whose folder is the working directory of its programs.
pub struct Bus {
    pub kit: &'static Kit,
    pub host: Host,
}

impl Bus {
    pub fn up(config: &str) -> Option<Self> {
        Some(Self { kit: Kit::get()?, host: Host::up(config) })
    }

    /// Makes a program in the bus's folder.
    pub fn build(&self, tool: &str, name: &str, flags: &[&str]) -> PathBuf {
        run(self.kit.tool(tool).args(flags).arg("-o").arg(self.host.path(name)));
        self.host.path(name)
    }

    /// The words that run `program`.
    pub fn words(&self, program: &Path) -> Vec<String> {
        let mut words = Vec::new();
        if is_under_valgrind() {
            let checks =
                "--leak-check=full --show-leak-kinds=definite --errors-for-leak-kinds=definite";
            words.extend(
                format!("valgrind -q --fair-sched=yes --vgdb=no {checks}")
                    .split(' ')
                    .map(String::from),
            );
            // Lets a program that counts allocations keep its own `malloc`.
            words.push("--soname-synonyms=somalloc=nouserintercepts".into());
            words.push(format!("--log-file={}", self.host.path("valgrind.%p").display()));
        }
        words.push(program.display().to_string());
        words
    }

    pub fn command(&self, program: &Path, arguments: &[&str]) -> Command {
        let words = self.words(program);
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).args(arguments).current_dir(self.host.path(""));
        for inherited in ["LD_LIBRARY_PATH", "ULOGPFX", "RINGBUS_BLOCKTIME", "TUXCONFIG"] {
            command.env_remove(inherited);
        }
        command.env("RINGBUS_DIR", self.host.path("bus")).stdin(Stdio::null());
        command
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        let log = tempfile::NamedTempFile::new_in(self.host.path("")).unwrap().keep().unwrap().1;
        let file = File::options().append(true).open(&log).unwrap();
        Process {
            child: command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap(),
            log,
            started: Instant::now(),
        }
    }

    pub fn start(&self, name: &str, arguments: &[&str]) -> Process {
        self.spawn(&mut self.command(&self.kit.program(name), arguments))
    }

    /// Starts a server of `servers/`. Its services are offered in the order of their names, and
    /// this waits for `last`.
    pub fn serve(&self, name: &str, arguments: &[&str], last: &str) -> Process {
        let server = self.start(&format!("servers/{name}"), arguments);
        self.wait_for(last);
        server
    }

    #[track_caller]
    pub fn wait_for(&self, service: &str) {
        self.host.connect().wait_for_service(service, LONG).unwrap();
    }

    /// Runs a client of `clients/`, all of whose checks must pass.
    #[track_caller]
    pub fn check(&self, name: &str, arguments: &[&str]) {
        self.start(&format!("clients/{name}"), arguments).succeeds();
    }
}

impl Drop for Bus {
    /// Fails the test if valgrind has found anything. Its notes on system calls start otherwise.
    fn drop(&mut self) {
        for file in fs::read_dir(self.host.path("")).unwrap().map(Result::unwrap) {
            if file.file_name().to_string_lossy().starts_with("valgrind.") {
                let log = fs::read_to_string(file.path()).unwrap();
                if log.lines().any(|line| line.starts_with("==")) {
                    eprintln!("{log}");
                    assert!(std::thread::panicking(), "valgrind has found an error");
                }
            }
        }
    }
}

pub struct Process {
    child: Child,
    log: PathBuf,
    started: Instant,
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What it has printed, on both streams.
    pub fn said(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into()
    }

    /// Fails the test once the program has run for too long.
    #[track_caller]
    pub fn is_running(&mut self) -> bool {
        assert!(self.started.elapsed() < WATCHDOG, "the program has not ended");
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for it to end with this status, and returns what it has printed.
    #[track_caller]
    pub fn exits(mut self, code: i32) -> String {
        while self.is_running() {
            std::thread::sleep(Duration::from_millis(5));
        }
        let status = self.child.wait().unwrap();
        assert_eq!(status.code(), Some(code), "{status}");
        self.said()
    }

    #[track_caller]
    pub fn succeeds(self) -> String {
        self.exits(0)
    }

    /// Has a server leave, which it must do cleanly.
    #[track_caller]
    pub fn stop(self) -> String {
        crate::host::signal(self.id(), nix::sys::signal::Signal::SIGTERM);
        self.succeeds()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("process {} said:\n{}", self.id(), self.said());
        }
    }
}
