//! Who is tracing which service. The instances are asked for their journals, which are passed on
//! unread. No I/O happens here.

use std::collections::BTreeMap;

use super::registry::Conn;
use super::router::Router;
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
    pub fn begin(&mut self, router: &mut Router, conn: Conn, service: String) {
        self.end(router, conn);
        self.0.insert(conn, Tracer { service, asked: BTreeMap::new() });
    }

    fn end(&mut self, router: &mut Router, conn: Conn) {
        for key in self.0.remove(&conn).into_iter().flat_map(|tracer| tracer.asked.into_keys()) {
            if !self.0.values().any(|other| other.asked.contains_key(&key)) {
                router.send(key.0, FromSupervisor::Trace(Switch::Off { service: key.1 }));
            }
        }
    }

    /// Catches up with the tracers and the instances that have come and gone.
    pub fn follow(&mut self, router: &mut Router) {
        for conn in self.0.keys().copied().collect::<Vec<_>>() {
            // This fails too for a connection that has closed.
            if let Err(error) = router.administrator(conn) {
                router.send(conn, FromSupervisor::Report(Err(error.into())));
                self.end(router, conn);
            }
        }
        let (registry, mut messages) = (router.registry(), Vec::new());
        for (&reader, tracer) in &mut self.0 {
            tracer.asked.retain(|&(conn, _), (peer, _)| {
                let present = registry.member(peer.id).is_some_and(|member| member.conn == conn);
                if !present {
                    messages.push((reader, FromSupervisor::Report(Ok(Report::Left(peer.id)))));
                }
                present
            });
            for (client, service) in registry.instances(&tracer.service) {
                let Some(member) = registry.member(client) else { continue };
                tracer.asked.entry((member.conn, service)).or_insert_with(|| {
                    messages
                        .push((member.conn, FromSupervisor::Trace(Switch::On { service, reader })));
                    (member.peer.clone(), true)
                });
            }
        }
        messages.into_iter().for_each(|(conn, message)| router.send(conn, message));
    }

    /// The report for `reader` of an instance's answer, unless that answer was not asked for.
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
