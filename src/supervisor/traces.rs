//! Who is tracing which service. The instances are asked for their journals, which are passed on
//! unread. No I/O happens here.

use std::collections::BTreeMap;

use super::registry::Conn;
use super::switchboard::Switchboard;
use crate::error::Refusal;
use crate::identity::Peer;
use crate::protocol::{FromSupervisor, Report, Switch};

#[derive(Debug)]
struct Tracer {
    service: String,
    /// The instances that have been asked, by connection and their number for the service, and
    /// whether each still owes its answer. One that withdraws stays, for its last calls.
    asked: BTreeMap<(Conn, u32), (Peer, bool)>,
}

#[derive(Debug, Default)]
pub(super) struct Traces(BTreeMap<Conn, Tracer>);

impl Traces {
    /// A connection traces one service.
    pub fn begin(&mut self, switchboard: &mut Switchboard, conn: Conn, service: String) {
        self.end(switchboard, conn);
        self.0.insert(conn, Tracer { service, asked: BTreeMap::new() });
    }

    fn end(&mut self, switchboard: &mut Switchboard, conn: Conn) {
        for key in self.0.remove(&conn).into_iter().flat_map(|tracer| tracer.asked.into_keys()) {
            if !self.0.values().any(|other| other.asked.contains_key(&key)) {
                switchboard.send(key.0, FromSupervisor::Trace(Switch::Off { service: key.1 }));
            }
        }
    }

    /// Catches up with the tracers and the instances that have come and gone.
    pub fn follow(&mut self, switchboard: &mut Switchboard) {
        for conn in self.0.keys().copied().collect::<Vec<_>>() {
            // This fails too for a connection that has closed.
            if let Err(error) = switchboard.administrator(conn) {
                switchboard.send(conn, FromSupervisor::Report(Err(error.into())));
                self.end(switchboard, conn);
            }
        }
        let (registry, mut mail) = (switchboard.registry(), Vec::new());
        for (&reader, tracer) in &mut self.0 {
            tracer.asked.retain(|&(conn, _), (peer, _)| {
                let present = registry.member(peer.id).is_some_and(|member| member.conn == conn);
                if !present {
                    mail.push((reader, FromSupervisor::Report(Ok(Report::Left(peer.id)))));
                }
                present
            });
            for (client, service) in registry.instances(&tracer.service) {
                let Some(member) = registry.member(client) else { continue };
                tracer.asked.entry((member.conn, service)).or_insert_with(|| {
                    mail.push((member.conn, FromSupervisor::Trace(Switch::On { service, reader })));
                    (member.peer.clone(), true)
                });
            }
        }
        mail.into_iter().for_each(|(conn, message)| switchboard.send(conn, message));
    }

    /// What to tell `reader` of an instance's answer, if it was owed.
    pub fn answered(
        &mut self,
        reader: Conn,
        (conn, service): (Conn, u32),
        next: Result<u64, Refusal>,
    ) -> Option<Report> {
        let (peer, owed) = self.0.get_mut(&reader)?.asked.get_mut(&(conn, service))?;
        std::mem::take(owed).then(|| Report::Journal { instance: peer.clone(), service, next })
    }
}
