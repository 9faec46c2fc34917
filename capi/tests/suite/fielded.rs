//! Fielded buffers from C, their tables and their tools.

use std::fs;
use std::process::{Command, Output};

use ringbus::{ErrorKind, Message};
use ringbus_fielded::{Buffer, Dialect, Id, Type, Value, View};

use crate::host::stderr;
use crate::kit::{Bus, CAPI, run};

/// One of the installed commands, with the table `shop` in its environment.
fn tool(bus: &Bus, name: &str, arguments: &[&str]) -> Command {
    let mut command = bus.command(&bus.kit.prefix.join("bin").join(name), arguments);
    command.env("FLDTBLDIR32", format!("/nowhere:{CAPI}/tests/c/tables"));
    command.env("FIELDTBLS32", "tpadm,shop");
    command
}

#[test]
fn fml32_and_fml() {
    let Some(bus) = Bus::up("") else { return };
    let server = bus.serve("fielded", &[], "ready");
    let mut client = bus.command(&bus.kit.program("clients/fml32"), &[]);
    client.env("FLDTBLDIR32", format!("{CAPI}/tests/c/tables")).env_remove("FIELDTBLS32");
    let said = bus.spawn(&mut client).succeeds();
    assert!(said.contains("]: cannot read the field table fld.tbl: it is not in "), "{said}");
    assert!(said.contains("\nat first: a field table cannot be read"), "{said}");
    assert!(server.stop().contains("\"SPOIL\": this is not a valid fielded buffer"));
}

#[test]
fn fdl_with_what_fdlc_makes() {
    let Some(bus) = Bus::up("") else { return };
    let server = bus.serve("fielded", &[], "ready");
    fs::write(bus.host.path("demo.f"), "*base 100\nINPUT 1 string - -\n").unwrap();
    run(&mut tool(&bus, "fdlc", &["-c", "-i", "demo.f"]));
    let first = fs::read_to_string(bus.host.path("demo_fdl.h")).unwrap();
    fs::write(bus.host.path("more.f"), "COUNT 7 int - -\n").unwrap();
    run(&mut tool(&bus, "fdlc", &["-a", "-i", "more.f"]));
    fs::write(bus.host.path("demo_fdl.h"), first + "#include \"more_fdl.h\"\n").unwrap();

    let sources = format!("-I. -I{} clients/fdl.c", bus.host.path("").display());
    let mut client = bus.command(&bus.build("buildclient", "client", &["-f", &sources]), &[]);
    let said = bus.spawn(client.env("FDLFILE", bus.host.path("tmax.fdl"))).succeeds();
    assert_eq!(said, "COUNT\t9\nCOUNT\t5\nCOUNT\t0\nCOUNT\t5\nINPUT\tfirst\nINPUT\tthree\n\n");
    server.stop();
}

#[test]
fn rust_exchanges_buffers_with_c_and_a_bad_one_is_its_senders_error() {
    let Some(bus) = Bus::up("") else { return };
    let (server, client) = (bus.serve("fielded", &[], "ready"), bus.host.connect());
    let mut order = Buffer::new(Dialect::Fml32);
    order.set(Id::fml32(Type::Long, 102), 1, 40_i64).unwrap();
    let good = order.as_bytes();
    let mut overrun = good.to_vec();
    overrun[good.len() - 8] = 200;
    for (label, bytes) in [("FML32", &overrun[..]), ("FML32", &good[..20]), ("FIELD", good)] {
        let error = client.call("TOTAL", Message::new(bytes).label(label)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::WrongType, "{error}");
    }
    let reply = client.call("TOTAL", Message::new(good).label("FML32")).unwrap();
    let total = View::parse(reply.body()).unwrap().get(Id::fml32(Type::Double, 106), 0);
    assert_eq!((total, reply.body().len()), (Some(Value::Double(40.0)), 64));
    server.stop();
}

#[test]
fn mkfldhdr_writes_the_vendors_ids() {
    let Some(bus) = Bus::up("") else { return };
    run(&mut tool(&bus, "mkfldhdr32", &[]));
    let header = fs::read_to_string(bus.host.path("shop.h")).unwrap();
    assert!(
        header.contains("\n/* The fields of the tests. */\n#define\tNAME\t((FLDID32)167772261)\t")
    );
    fs::create_dir(bus.host.path("out")).unwrap();
    run(&mut tool(&bus, "mkfldhdr", &["-d", "out", &format!("{CAPI}/tests/c/tables/shop")]));
    assert!(fs::read_to_string(bus.host.path("out/shop.h")).unwrap().contains("((FLDID)41061)"));

    fs::write(bus.host.path("bad"), "A 1 long\r\nB 2 text\r\n").unwrap();
    let output = tool(&bus, "mkfldhdr32", &["bad"]).output().unwrap();
    assert!(stderr(&output).starts_with("mkfldhdr32: bad, line 2: the type \"text\""));
    assert!(output.status.code() == Some(1) && !bus.host.path("bad.h").exists());
}

#[test]
fn ud32_calls_the_service_of_each_packet() {
    let Some(bus) = Bus::up("") else { return };
    let server = bus.serve("fielded", &[], "ready");
    let ud = |arguments: &[&str], input: &str| -> Output {
        fs::write(bus.host.path("input"), input).unwrap();
        let input = fs::File::open(bus.host.path("input")).unwrap();
        tool(&bus, "ud32", arguments).stdin(input).output().unwrap()
    };
    let input = "SRVCNM\tTOTAL\nPRICE\t2\n\nSRVCNM\tECHO\n-PRICE\t\n\nn\nSRVCNM\tECHO\n";
    let output = ud(&[], input);
    assert!(output.status.success(), "{}", stderr(&output));
    assert_eq!(
        String::from_utf8(output.stdout).unwrap(),
        "SENT pkt(1) is :\nPRICE\t2\nSRVCNM\tTOTAL\n\n\
         RTN pkt(1) is :\nPRICE\t2\nRATE\t2.000000\nSRVCNM\tTOTAL\n\n\
         SENT pkt(2) is :\nRATE\t2.000000\nSRVCNM\tECHO\n\n\
         RTN pkt(2) is :\nRATE\t2.000000\nSRVCNM\tECHO\n\n\
         SENT pkt(3) is :\nSRVCNM\tECHO\n\nRTN pkt(3) is :\nSRVCNM\tECHO\n\n"
    );

    let input = "NAME\ta\nOTHER\t1\nSRVCNM\tECHO\n\nSRVCNM\tTOTAL\nPRICE\t-1\n\nSRVCNM\tABSENT\n";
    let output = ud(&["-p", "-e", "2"], input);
    let said = stderr(&output);
    assert!(said.starts_with("ud32: line 2: no field table has the name \"OTHER\"\n"), "{said}");
    assert!(said.ends_with("2 of the packets failed\n") && !said.contains("ABSENT"), "{said}");
    assert!(output.status.code() == Some(1) && output.stdout.is_empty());

    let output = ud(&["-r"], "SRVCNM\tSPOIL\n");
    assert_eq!(output.stdout, b"SENT pkt(1) is :\nSRVCNM\tSPOIL\n\n");
    assert!(server.stop().contains("\"SPOIL\""));
}
