//! The installed files, and the ways to build with them.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use crate::host::stderr;
use crate::kit::{Bus, CAPI, Kit, STRICT, has, run};

/// Those that one program can include together.
const HEADERS: [&str; 20] = [
    "xatmi.h",
    "atmi.h",
    "fml.h",
    "fml32.h",
    "Usysfl32.h",
    "usrinc/userlog.h",
    "userlog.h",
    "usrinc/atmi.h",
    "usrinc/tmaxapi.h",
    "usrinc/ucs.h",
    "tmaxapi.h",
    "ucs.h",
    "ringbus.h",
    "tx.h",
    "usrinc/tx.h",
    "xa.h",
    "qzdmmdta.h",
    "sws.h",
    "tpf/services.h",
    "tpf/tpfapi.h",
];

/// Those that clash with some of the above, as the vendors' do.
const OTHER_HEADERS: [&str; 13] = [
    "Uunix.h",
    "Usignal.h",
    "usrinc/svct.h",
    "ringbus/tpqueue.h",
    "ringbus/tuxedo.h",
    "fml1632.h",
    "Usysflds.h",
    "usrinc/fbuf.h",
    "tuxinc/atmi.h",
    "tuxinc/fml.h",
    "tuxinc/fml32.h",
    "tuxinc/macro.h",
    "ringbus/fml_common.h",
];

fn including<'a>(headers: impl IntoIterator<Item = &'a &'a str>) -> String {
    headers.into_iter().map(|header| format!("#include <{header}>\n")).collect()
}

/// Compiles each text apart, with no warning allowed.
fn compile(kit: &Kit, compiler: &str, language: &[&str], texts: &[String]) {
    let (folder, mut command) = (tempfile::tempdir().unwrap(), Command::new(compiler));
    command.args(STRICT.split(' ')).args([
        "-pedantic",
        "-Wshadow",
        "-Wundef",
        "-fsyntax-only",
        "-I",
    ]);
    command.arg(kit.prefix.join("include")).args(language);
    for (number, text) in texts.iter().enumerate() {
        let path = folder.path().join(format!("{number}.c"));
        fs::write(&path, text).unwrap();
        command.arg(path);
    }
    run(&mut command);
}

fn headers_are_clean(compiler: &str, language: &[&str]) {
    let Some(kit) = Kit::get().filter(|_| has(compiler)) else { return };
    let twice = |header| including([header, header]) + "typedef int not_empty;\n";
    let mut texts: Vec<_> = HEADERS.iter().chain(&OTHER_HEADERS).map(twice).collect();
    let narrow = "int count(FBFR32 *b) { FLDID32 id = 0; return Foccur(b, id) + Ferror; }\n";
    texts.push(including(&["fml.h", "fml32.h", "fml1632.h"]) + narrow);
    texts.push(including(&["atmi.h", "fml1632.h", "fml.h"]) + narrow);
    texts.extend([including(&HEADERS), including(HEADERS.iter().rev())]);
    texts.push(including(&["xatmi.h"]) + "void tpsvrdone(void) {}\n");
    for headers in [&["usrinc/atmi.h"][..], &["ucs.h", "xatmi.h"], &["atmi.h", "tmaxapi.h"]] {
        texts.push(including(headers) + "int tpsvrdone(void) { return 0; }\n");
    }
    compile(kit, compiler, language, &texts);
}

#[test]
fn the_headers_are_clean_as_c89() {
    headers_are_clean("cc", &["-std=c89", "-Wstrict-prototypes"]);
}

#[test]
fn the_headers_are_clean_as_c17() {
    headers_are_clean("cc", &["-std=c17", "-Wstrict-prototypes"]);
}

#[test]
fn the_headers_are_clean_as_cpp() {
    headers_are_clean("c++", &["-xc++"]);
}

#[test]
fn the_headers_have_the_vendors_values() {
    let Some(kit) = Kit::get() else { return };
    let text = fs::read_to_string(format!("{CAPI}/tests/c/values.c")).unwrap();
    compile(kit, "cc", &["-std=c17"], &[text]);
}

/// The words of `text` that are followed by an opening parenthesis.
fn functions(text: &str) -> BTreeSet<&str> {
    let last_word = |before| str::rsplit(before, |c: char| !c.is_alphanumeric() && c != '_').next();
    text.split('(').filter_map(last_word).collect()
}

#[test]
fn the_library_exports_what_is_declared_and_documented() {
    let Some(kit) = Kit::get() else { return };
    let library = kit.prefix.join("lib/libringbus-xatmi.so");
    let dynamic = run(Command::new("readelf").arg("-d").arg(&library));
    assert!(dynamic.contains("[libringbus-xatmi.so.0]"), "{dynamic}");
    let symbols = run(Command::new("nm").args(["-D", "--defined-only"]).arg(&library));
    let mut exported: BTreeSet<_> =
        symbols.lines().filter_map(|line| line.split(' ').nth(2)).collect();
    // A macro stands for the first, and the others are variables.
    let others = ["ringbus_tpsvrdone", "proc_name", "tmnull_switch", "Uunixmsg"];
    assert!(others.iter().all(|it| exported.remove(it)));

    let read = |header: &&str| fs::read_to_string(kit.prefix.join("include").join(header)).unwrap();
    let headers: String = HEADERS.iter().chain(&OTHER_HEADERS).map(read).collect();
    let starts_one =
        |line: &&str| line.starts_with(char::is_alphabetic) && !line.starts_with("typedef");
    let declarations: Vec<_> = headers.lines().filter(starts_one).collect();
    let declarations = declarations.join("\n");
    let mut declared = functions(&declarations);
    declared.retain(|name| !["", "__attribute__"].contains(name));
    assert_eq!(exported, declared);

    let page = |name| fs::read_to_string(format!("{CAPI}/../docs/{name}.md")).unwrap();
    let manual =
        page("c-api") + &page("c-transactions") + &page("fielded-buffers") + &page("tuxedo");
    // A function of 16-bit FML is described by its twin.
    let is_described =
        |name| ["", "32"].iter().any(|end| manual.contains(&format!("`{name}{end}`")));
    // So is one that a macro stands for.
    let twins = ["ringbus_tuxedo_", "ringbus_"];
    exported
        .retain(|name| !twins.iter().flat_map(|start| name.strip_prefix(start)).any(is_described));
    exported.retain(|&name| !is_described(name) && !name.ends_with("_location"));
    assert!(exported.is_empty(), "the manual lacks {exported:?}");
    assert!(
        run(Command::new(kit.prefix.join("bin/ringbus")).arg("--version")).starts_with("ringbus")
    );
}

#[test]
fn destdir_stages_an_installation_that_works_once_it_is_moved_to_its_prefix() {
    let Some(bus) = Bus::up("") else { return };
    let (stage, prefix) = (bus.host.path("a stage"), bus.host.path("prefix"));
    run(bus.kit.make_install(&prefix).arg(format!("DESTDIR={}", stage.display())));
    assert!(!prefix.exists());
    fs::rename(stage.join(prefix.strip_prefix("/").unwrap()), &prefix).unwrap();
    assert_eq!(run(Command::new("find").arg(&stage).args(["!", "-type", "d"])), "");

    let files = |root: &Path| -> BTreeSet<_> {
        run(Command::new("find").current_dir(root)).lines().map(String::from).collect()
    };
    assert_eq!(files(&prefix), files(&bus.kit.prefix));
    let flags = fs::read_to_string(prefix.join("lib/pkgconfig/ringbus-xatmi.pc")).unwrap();
    assert!(flags.starts_with(&format!("prefix={}\n", prefix.display())), "{flags}");
    let (mut tool, client) =
        (Command::new(prefix.join("bin/buildclient")), bus.host.path("client"));
    tool.current_dir(format!("{CAPI}/tests/c")).args(["-f", "-DCLIENT old.c", "-o"]);
    run(tool.arg(&client));
    assert_eq!(bus.spawn(&mut bus.command(&client, &["absent"])).succeeds(), "6\n");
}

/// What old.c's client prints of each service, once `server` offers the last of them.
fn answers(
    bus: &Bus,
    (server, arguments): (&Path, &[&str]),
    client: &Path,
    services: &[&str],
) -> String {
    let server = bus.spawn(&mut bus.command(server, arguments));
    bus.wait_for(services.last().unwrap());
    let said = bus.spawn(&mut bus.command(client, services)).succeeds();
    assert!(server.stop().ends_with("]: done\n"));
    said
}

#[test]
fn buildserver_takes_each_form_of_service() {
    let Some(bus) = Bus::up("") else { return };
    fs::write(bus.host.path("list"), "# A comment\r\n\r\n  L1,L2:second\r\nq\"\\??/:first")
        .unwrap();
    let list = format!("@{}", bus.host.path("list").display());
    let flags = ["-t", "-f", "old.c", "-s", "first", "-sA,B:second", "-s", ":third", "-s", &list];
    let server = bus.build("buildserver", "server", &flags);
    let client =
        bus.build("buildclient", "client", &["-f", "-DCLIENT", "-f", "old.c", "-l", "-lm"]);
    assert_eq!(
        answers(&bus, (&server, &[]), &client, &["first", "A", "B", "L2", "third", "q\"\\??/"]),
        "first as first\nsecond as A\nsecond as B\nsecond as L2\n6\nfirst as q\"\\??/\n"
    );
    let chosen = (&*server, &["-s", "X,Y:third", "--"][..]);
    assert_eq!(answers(&bus, chosen, &client, &["A", "Y"]), "6\nthird as Y\n");
}

#[test]
fn the_tools_honour_cc_and_cflags() {
    let Some(bus) = Bus::up("").filter(|_| has("c++")) else { return };
    let (server, client) = (bus.host.path("server"), bus.host.path("client"));
    let mut tool = bus.kit.tool("buildserver");
    let said =
        run(tool.env("CC", "c++").args(["-v", "-f", "old.c", "-s", "first", "-o"]).arg(&server));
    assert!(said.starts_with(&format!("c++ {STRICT} ")), "{said}");
    let mut tool = bus.kit.tool("buildclient");
    tool.env("CFLAGS", format!("{STRICT} -std=c89 -pedantic -DCLIENT"));
    assert_eq!(run(tool.args(["-f", "old.c", "-o"]).arg(&client)), "");
    assert_eq!(answers(&bus, (&server, &[]), &client, &["first"]), "first as first\n");
}

#[test]
fn the_tools_refuse_what_they_cannot_do() {
    let Some(kit) = Kit::get() else { return };
    let long = "n".repeat(128) + ":first";
    for (tool, flags, cause) in [
        ("buildserver", &["-s", "not-a-function"][..], "cannot be a C function"),
        ("buildserver", &["-s", "A:f();"], "cannot be a C function"),
        ("buildserver", &["-s", "A,,B:first"], "from 1 to 127 characters"),
        ("buildserver", &["-s", &long], "from 1 to 127 characters"),
        ("buildserver", &["-s", "@absent"], "cannot read absent"),
        ("buildserver", &["-r", "Oracle_XA"], "add a line Oracle_XA:SWITCH:FLAGS"),
        ("buildtms", &["-o", "TMS"], "give both -o and -r"),
        ("buildserver", &["-o"], "-o needs a value"),
        ("buildclient", &["-s", "A"], "usage: buildclient"),
        ("buildclient", &["old.c"], "give files with -f"),
        ("buildclient", &["-f", "absent.c"], "absent.c"),
    ] {
        let output = kit.tool(tool).args(flags).output().unwrap();
        assert!(!output.status.success() && stderr(&output).contains(cause), "{flags:?}");
    }
}

#[test]
fn pkg_config_serves_for_shared_and_static_linking() {
    let Some(bus) = Bus::up("").filter(|_| has("pkg-config")) else { return };
    let link = |name: &str, libraries: &str| {
        // As in a Makefile, where the shell reads what pkg-config has printed.
        let script = format!(
            "eval cc -DCLIENT old.c -o '\"$0\"' $(pkg-config --cflags ringbus-xatmi) {libraries}"
        );
        let mut shell = Command::new("sh");
        shell.env("PKG_CONFIG_PATH", bus.kit.prefix.join("lib/pkgconfig"));
        run(shell
            .current_dir(format!("{CAPI}/tests/c"))
            .args(["-c", &script])
            .arg(bus.host.path(name)));
        let dynamic = run(Command::new("readelf").arg("-d").arg(bus.host.path(name)));
        (bus.host.path(name), dynamic.contains("libringbus-xatmi.so.0"))
    };
    let shared = link("shared", "$(pkg-config --libs ringbus-xatmi)");
    let archive = "sed s/-lringbus-xatmi/-l:libringbus-xatmi.a/";
    let whole = link("static", &format!("$(pkg-config --static --libs ringbus-xatmi | {archive})"));
    assert!(shared.1 && !whole.1);
    let flags = ["-f", "old.c -l:libringbus-xatmi.a", "-s", "first"];
    let server = bus.build("buildserver", "server", &flags);
    for client in [shared.0, whole.0] {
        assert_eq!(answers(&bus, (&server, &[]), &client, &["first"]), "first as first\n");
    }
}
