//! The `Admin` interface, against a bus with a managed server that has one instance.

use ringbus::status::ServerState;
use ringbus::trace::Sighting;
use ringbus::{Admin, Builder, ErrorKind, Outcome};

use crate::{LONG, POLL, Result};

pub fn run(server: &str) -> Result {
    let (directory, echo) = (ringbus::default_directory(), format!("{server}.echo"));
    let client = Builder::new().name("operator").answer_timeout(LONG).connect()?;
    client.wait_for_service(&format!("{server}.ready"), LONG)?;
    let mut admin = Admin::connect(&directory)?;

    // An instance starts to trace a moment after the order, so the call is repeated.
    let mut trace = Admin::connect(&directory)?.trace(&echo)?;
    let traced = loop {
        client.call(&echo, "seven b")?;
        if let Some((_, Sighting::Call(call))) = trace.poll(POLL)?.pop() {
            break call;
        }
    };
    assert_eq!((traced.caller, traced.request, traced.reply), (client.id(), 7, 7));
    drop(trace);

    admin.pause(&echo)?;
    let status = admin.status()?;
    assert!(status.services.iter().any(|service| service.name == echo && service.paused));
    let own = status.clients.iter().find(|found| found.id == client.id()).unwrap();
    assert_eq!((own.name.as_deref(), own.pid), (Some("operator"), std::process::id()));
    let held = client.call_timeout(&echo, "", POLL).unwrap_err();
    assert_eq!((held.kind(), held.outcome()), (ErrorKind::TimedOut, Outcome::NotStarted));
    admin.resume(&echo)?;
    client.call(&echo, "")?;

    let pids = |admin: &mut Admin| -> Result<Vec<u32>> {
        let found = admin.status()?.servers.into_iter().find(|found| found.name == server).unwrap();
        assert_eq!((found.state, found.restarts), (ServerState::Running, 0));
        Ok(found.instances.iter().map(|process| process.pid).collect())
    };
    admin.scale(server, 2)?;
    let before = pids(&mut admin)?;
    admin.restart(server)?;
    let after = pids(&mut admin)?;
    assert_eq!((before.len(), after.len()), (2, 2));
    assert!(after.iter().all(|pid| !before.contains(pid)));
    admin.reload()?;
    assert_eq!(pids(&mut admin)?.len(), 1);
    assert_eq!(admin.scale("absent", 1).unwrap_err().kind(), ErrorKind::NoService);
    Ok(())
}
