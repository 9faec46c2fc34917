//! `tmloadcf`, `tmboot` and `tmshutdown`, and the guide to porting.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use ringbus::Admin;
use tempfile::TempDir;

use crate::host::{RINGBUS, stderr};
use crate::kit::{CAPI, Kit};

const UBBCONFIG: &str = r#"
*RESOURCES
IPCKEY   123456   # ignored
SECURITY NONE
SCANUNIT 5
BLOCKTIME 9
*MACHINES
DEFAULT: APPDIR="@" ENVFILE="@/machine.env"
"some-host" LMID=SITE
*GROUPS
DEFAULT: LMID=SITE
FRONT GRPNO=1 OPENINFO=NONE
BACK  GRPNO=2
QUEUES GRPNO=3 TMSNAME=TMS_QM OPENINFO="TUXEDO/QM:@/QUE:SPACE"
*SERVERS
DEFAULT: RESTART=Y MAXGEN=3 CLOPT="-A"
server SRVGRP=FRONT SRVID=1 RESTART=N
       CLOPT="-s FRONT:TELL -o front.out -- -c"
server SRVGRP=BACK SRVID=10 MIN=2 MAX=3 SEQUENCE=1 ENVFILE=own.env
TMQUEUE SRVGRP=QUEUES SRVID=1
TMUSREVT SRVGRP=QUEUES SRVID=2
TMQFORWARD SRVGRP=QUEUES SRVID=3 CLOPT="-- -i 2 -q TELL"
*SERVICES
TELL SVCTIMEOUT=20 LOAD=50
"#;

/// An application's folder. Its bus is known only by `TUXCONFIG`, and is stopped at the end.
struct Application {
    kit: &'static Kit,
    folder: TempDir,
}

impl Application {
    fn new() -> Option<Self> {
        Some(Self { kit: Kit::get()?, folder: tempfile::tempdir().unwrap() })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text.replace('@', self.folder.path().to_str().unwrap()))
            .unwrap();
    }

    fn shell(&self, script: &str) -> Output {
        let mut shell = Command::new("timeout");
        shell.args(["120", "sh", "-ec", script]).current_dir(self.folder.path()).env_clear();
        let path =
            format!("{}:{}", self.kit.prefix.join("bin").display(), std::env::var("PATH").unwrap());
        shell.env("PATH", path).env("PREFIX", &self.kit.prefix).env("CAPI", CAPI);
        shell.env("TUXCONFIG", self.path("tuxconfig")).stdin(Stdio::null()).output().unwrap()
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        let output = self.shell(script);
        assert!(output.status.success(), "{script}: {}\n{}", output.status, stderr(&output));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn refusal(&self, script: &str) -> String {
        let output = self.shell(script);
        assert_eq!(output.status.code(), Some(1), "{script}: {}", stderr(&output));
        stderr(&output)
    }

    fn built() -> Option<Self> {
        let own = Self::new()?;
        own.write("ubbconfig", UBBCONFIG);
        own.write("machine.env", "\u{feff}# Colours\r\nSHADE=light\r\nCOLOUR=red\r\n");
        own.write("own.env", "export COLOUR=${SHADE} blue\n[other]\nCOLOUR=green\n");
        own.run(r#"buildserver -o server -s TELL -f "$CAPI/tests/c/booted.c""#);
        Some(own)
    }

    /// Booted with these changes to its file. Only the back server offers `TELL`.
    fn booted(changes: &[(&str, &str)]) -> Option<Self> {
        let (own, config) = (Self::built()?, UBBCONFIG.replace("\nTMQ", "\n#"));
        own.write(
            "ubbconfig",
            &changes.iter().fold(config, |text, (old, new)| text.replace(old, new)),
        );
        own.run(r#"buildclient -o client -f -DCLIENT -f "$CAPI/tests/c/booted.c""#);
        own.run("tmloadcf -y ubbconfig; tmboot -y");
        Some(own)
    }

    /// Waits until a line of `ringbus status` matches.
    fn wait_for(&self, pattern: &str) {
        self.run(&format!("until ringbus status | grep -q '{pattern}'; do sleep 0.05; done"));
    }

    /// How many processes the back and the front server have.
    fn counts(&self) -> [usize; 2] {
        let servers = Admin::connect(self.path("tuxconfig.bus")).unwrap().status().unwrap().servers;
        ["server.BACK.10", "server.FRONT.1"]
            .map(|name| servers.iter().find(|server| server.name == name).unwrap().instances.len())
    }
}

impl Drop for Application {
    fn drop(&mut self) {
        _ = Command::new(RINGBUS)
            .arg("down")
            .env("RINGBUS_DIR", self.path("tuxconfig.bus"))
            .output();
    }
}

#[test]
fn tmloadcf_writes_a_ringbus_file_and_names_what_it_ignores() {
    let Some(application) = Application::built() else { return };
    let said = application.run("tmloadcf -y ubbconfig 2>&1");
    for ignored in ["3: ignoring IPCKEY", "20: ignoring the server TMQUEUE", "24: ignoring LOAD"] {
        assert!(said.contains(&format!("tmloadcf: ubbconfig, line {ignored}\n")), "{said}");
    }
    let checked = application.run("ringbus check tuxconfig 2>&1");
    for setting in ["max_instances = 3", "max_restarts = 2", "max_restarts = 0", "limit = \"20s\""]
    {
        assert!(checked.contains(setting) && !checked.contains("warning"), "{checked}");
    }
    assert!(application.refusal("tmloadcf ubbconfig").contains("-y answers yes"));
    let first = application.run("cat tuxconfig");
    application.write("ubbconfig", &format!("\u{feff}{}", UBBCONFIG.replace('\n', "\r\n")));
    assert_eq!(application.run("echo y | tmloadcf ubbconfig >/dev/null; cat tuxconfig"), first);
}

#[test]
fn tmloadcf_refuses_what_is_unsafe_or_malformed() {
    let Some(application) = Application::new() else { return };
    for (good, bad, cause) in [
        ("SECURITY NONE", "SECURITY APP_PW", "4: SECURITY APP_PW is refused"),
        ("OPENINFO=NONE", "OPENINFO=\"P/me/secret\"", "12: OPENINFO must be NAME:STRING"),
        ("LOAD=50", "AUTOTRAN=1", "24: AUTOTRAN must be Y or N"),
        ("LOAD=50", "ROUTING=BRANCH", "24: ROUTING BRANCH is refused"),
        ("*GROUPS", "second LMID=B\n*GROUPS", "10: a bus is on one machine"),
        ("MIN=2", "MIN=two", "19: MIN must be a number"),
        ("MIN=2", "MIN=4", "19: MAX must be from MIN"),
        ("SRVGRP=BACK", "SRVGRP=OTHER", "19: OTHER is not in *GROUPS"),
        ("SRVID=3", "SRVID=2", "22: QUEUES has SRVID 2 twice"),
        ("CLOPT=\"-A\"", "CLOPT=-A -r", "16: write NAME=value"),
        ("CLOPT=\"-A\"", "CLOPT=\"-A", "16: a string has no closing quote"),
        ("*SERVICES", "*SERVICE", "24: *SERVICE is not a section"),
    ] {
        application.write("ubbconfig", &UBBCONFIG.replace(good, bad));
        let said = application.refusal("tmloadcf -y ubbconfig");
        assert!(said.starts_with(&format!("tmloadcf: ubbconfig, line {cause}")), "{said}");
        assert!(!application.path("tuxconfig").exists() && !said.contains("secret"));
    }
}

#[test]
fn an_application_boots_in_order_and_forwards_its_queue() {
    let Some(application) = Application::built() else { return };
    application.run(
        r#"buildclient -w -o client -f -DCLIENT -f "$CAPI/tests/c/booted.c"; tmloadcf -y ubbconfig
        QMCONFIG=$PWD/QUE "$PREFIX/lib/ringbus/vendor/bin/qmadmin" <<END
crdl $PWD/QUE 0 400
qspacecreate
OTHER
62838
qspacecreate -n 100B
$(printf '%s\n' SPACE 62839 100 6 4 9 3 ERRORS y 16 y n)
qopen SPACE
qcreate TELL fifo none 1 0 80% 0% ""
qcr -d persist GOOD fifo none 2 30 80% 0% ""
qcreate
BAD
fifo
none
2
30
qlist
q
END"#,
    );
    assert!(application.run("tmboot -y").ends_with("\n5 processes started.\n"));
    assert_eq!(
        application.run("./client COLOUR GOOD; ./client X BAD"),
        "light blue 45\nunset 45\n"
    );
    assert_eq!(application.run("printf COLOUR | ringbus call FRONT").trim(), "red");
    assert!(application.refusal("tmloadcf -y ubbconfig").contains("shut it down first"));
    assert!(application.run("tmshutdown -y").ends_with("\n5 processes stopped.\n"));
    assert_eq!(application.run("cat stdout front.out"), "started\n".repeat(3));
    assert!(application.run("cat ULOG.*").contains("]: the client has finished\n"));
    assert!(application.refusal("tmshutdown -y").contains("not running"));
}

#[test]
fn servers_are_booted_and_shut_down_apart() {
    let Some(application) = Application::built() else { return };
    application.run("tmloadcf -y ubbconfig");
    for (command, counts) in [
        ("tmboot -A", [0, 0]),
        ("tmboot -g BACK", [2, 0]),
        ("tmboot -g BACK -i 12", [3, 0]),
        ("tmboot -s server", [3, 1]),
        ("tmshutdown -i 10", [2, 1]),
        ("tmshutdown -s server -g BACK", [0, 1]),
    ] {
        application.run(command);
        assert_eq!(application.counts(), counts, "{command}");
    }
    assert!(application.refusal("tmboot -s absent").contains("no server"));
}

#[test]
fn a_server_that_fails_late_in_tpsvrinit_is_reported_and_the_others_boot() {
    let Some(application) = Application::built() else { return };
    let failing = UBBCONFIG.replace("-- -c\"", "-- -f\" SEQUENCE=0").replace("\nTM", "\n#");
    application.write("ubbconfig", &failing.replace("RESTART=N", "MAXGEN=255"));
    let said = application.refusal("tmloadcf -y ubbconfig; tmboot -y");
    assert!(said.contains("tmboot: server.FRONT.1 failed to start"), "{said}");
    assert_eq!(application.counts(), [2, 0]);
    assert_eq!(application.run("grep -c failing ULOG.*"), "1\n");
}

#[test]
fn an_instance_that_has_died_leaves_the_others_running_until_it_is_booted() {
    let Some(application) = Application::booted(&[("MIN=2 MAX=3", "MIN=2 RESTART=N")]) else {
        return;
    };
    assert_eq!(application.run("./client DIE"), "TPESVCERR 0 \n");
    application.wait_for("server.BACK.10 .*failed");
    for (command, counts) in
        [("tmshutdown -g FRONT", [1, 0]), ("tmboot -g FRONT", [1, 1]), ("tmboot -l SITE", [2, 1])]
    {
        application.run(command);
        assert_eq!(application.counts(), counts, "{command}");
    }
}

#[test]
fn a_server_that_keeps_failing_holds_up_no_command_about_another() {
    let Some(application) = Application::booted(&[("MAXGEN=3", "MAXGEN=255")]) else { return };
    application.run("touch broken; ./client DIE");
    application.wait_for("server.BACK.10 .*backoff");
    application.run("tmshutdown -g FRONT; tmshutdown -s TMUSREVT; tmboot -s TMUSREVT");
    application.run("ringbus status | grep 'TMUSREVT .*running'; tmshutdown -y");
}

#[test]
fn a_service_that_passes_svctimeout_is_tpesvcerr() {
    let Some(application) = Application::booted(&[("TIMEOUT=20", "TIMEOUT=1")]) else { return };
    assert_eq!(application.run("./client HANG"), "TPESVCERR 1 TPED_SVCTIMEOUT\n");
}

#[test]
fn tmipcrm_ends_an_earlier_run_whose_file_has_gone() {
    let Some(application) = Application::booted(&[]) else { return };
    let tmipcrm = r#""$PREFIX/lib/ringbus/vendor/bin/tmipcrm""#;
    assert!(application.run(&format!("rm tuxconfig; {tmipcrm} -n")).contains("is running"));
    assert!(application.refusal(tmipcrm).contains("-y answers yes"));
    application.run(&format!("{tmipcrm} -y; {tmipcrm} -y; tmloadcf -y ubbconfig"));
}

#[test]
fn tmadmin_runs_a_boot_scripts_commands_and_refuses_others() {
    let Some(application) = Application::booted(&[]) else { return };
    let tmadmin =
        |input| format!(r#"printf '{input}' | "$PREFIX/lib/ringbus/vendor/bin/tmadmin" -c"#);
    let said =
        application.run(&tmadmin("echo\ncrdl -b 200 -z TLOG\n\ncrlog -m SITE\npsr\nq\nsusp"));
    assert!(said.contains("server.BACK.10"), "{said}");
    assert!(application.refusal(&tmadmin("susp -s TELL")).contains("susp is not supported"));
}

#[test]
fn programs_and_libraries_are_found_in_appdir_and_by_the_machines_envfile() {
    let Some(application) = Application::new() else { return };
    let config = UBBCONFIG.replace("-s FRONT:TELL", "-s %list").replace("\nTM", "\n#");
    application.write("ubbconfig", &config);
    application.write("list", "\u{feff}# Services\r\n\r\n ONE,TWO:TELL # both\r\nFRONT:TELL");
    application.write("machine.env", "PATH=@/bin\rset LD_LIBRARY_PATH=${APPDIR}/lib\rA=\\${B}\r");
    application.run(
        r#"mkdir bin lib; sed -i y/%/@/ ubbconfig
        for name in libnear lib/libfar; do cc -shared -xc /dev/null -o $name.so; done
        buildserver -o bin/server -s TELL -f "$CAPI/tests/c/booted.c" \
            -l '-Wl,--no-as-needed -L. -Llib -lnear -lfar'
        tmloadcf -y ubbconfig; tmboot -y"#,
    );
    let said = application.run("for name in ONE TWO FRONT; do printf A | ringbus call $name; done");
    assert_eq!(said.replace('\n', ""), "${B}".repeat(3));
}

const WITH_TRANSACTIONS: &str = r#"
*RESOURCES
AUTOTRAN Y
*MACHINES
host LMID=SITE APPDIR="@" TLOGDEVICE="@/TLOG"
*GROUPS
ONE GRPNO=1 TMSNAME=TMS_MOCK OPENINFO="MOCK:one password=secret" CLOSEINFO="MOCK:farewell"
TWO GRPNO=2 TMSNAME=TMS_ABSENT OPENINFO="MOCK:two"
QUEUES GRPNO=3 TMSNAME=TMS_QM OPENINFO="TUXEDO/QM:@/QUE:SPACE"
*SERVERS
ledger SRVGRP=ONE SRVID=1 CLOPT="-- A PLAIN"
ledger SRVGRP=TWO SRVID=1 CLOPT="-- B"
TMQFORWARD SRVGRP=QUEUES SRVID=1 CLOPT="-- -q jobs=PLAIN"
*SERVICES
A TRANTIME=100
PLAIN AUTOTRAN=N SRVGRP=ONE
PLAIN AUTOTRAN=Y
"#;

#[test]
fn an_application_boots_with_its_resource_managers_and_automatic_services() {
    let Some(application) = Application::new() else { return };
    application.write("ubbconfig", WITH_TRANSACTIONS);
    application.write("QUE", "[queues.jobs]\npath = \"@/jobs.db\"\nmax_tries = 1\n");
    let said = application.run(
        r#"export TUXDIR="$CAPI/tests/c/stores" CFLAGS="-I$CAPI/tests/c"
        buildserver -r MOCK -o ledger -f "$CAPI/tests/c/servers/ledger.c"
        buildtms -r MOCK -o TMS_MOCK
        tmloadcf -y ubbconfig 2>&1; tmboot -y"#,
    );
    assert!(
        said.contains("8: ignoring TMSNAME, since there is no TMS_ABSENT\nTMS_MOCK: 1 "),
        "{said}"
    );
    let call = |service, steps| format!("printf '{steps}' | ringbus call {service}");
    let levels = ["A", "B", "PLAIN"].map(|name| application.run(&call(name, "level")));
    assert_eq!(levels.each_ref().map(|level| level.trim()), ["1", "1", "0"]);
    application.run(&call("A", "put 1 forward B put 1"));
    assert!(!application.shell(&call("A", "put 2 forward B put 2 fail")).status.success());

    application.run("printf 'put 3 fail\\nput 4\\n' | ringbus enqueue jobs --lines");
    crate::host::wait_until(|| application.run("cat one/committed").contains('4'));
    application.run("tmshutdown -y; test -s TLOG.db; test -s one/close-strings");
    assert_eq!(application.run("cat one/committed two/committed"), "1\n4\n1\n");
    let readers = application.run("grep -rlIs secret . | sort; stat -c %a tuxconfig.ONE.openinfo");
    assert_eq!(readers, "./tuxconfig.ONE.openinfo\n./ubbconfig\n600\n");
}

/// Each block of the guide is a file if a line names it, or else commands, or what those print.
#[test]
fn the_guide_to_porting_works() {
    let Some(application) = Application::new() else { return };
    let guide = fs::read_to_string(format!("{CAPI}/../docs/porting.md")).unwrap();
    let parts: Vec<_> = guide.split("```").collect();
    let (mut script, mut expected) = (String::new(), String::new());
    for [before, block] in parts.as_chunks().0 {
        let (language, text) = block.split_once('\n').unwrap();
        let file = before.trim_end().strip_suffix("`:").and_then(|line| line.rsplit('`').next());
        match file {
            Some(name) => fs::write(application.path(name), text).unwrap(),
            None if language == "sh" => script += text,
            None => expected += text,
        }
    }
    let said = application.run(&script);
    assert!(!expected.is_empty() && said.ends_with(&expected), "{said}");
}
