//! Takes in what ends an instance's part in a call: its answer, or its death.

use ringbus_ipc::Corrupt;
use ringbus_ipc::ring::Head;

use super::calls::Place;
use super::can_serve;
use crate::crash::{self, Point};
use crate::engine::{Engine, forward};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::link::{LinkId, Ticket, Unstarted};
use crate::message::Message;
use crate::message::outgoing::{OwnedMessage, too_large};
use crate::policy::Action;
use crate::received::{Body, Reply};
use crate::routing::routes::To;
use crate::wire::{self, kind};

pub(super) const NOT_ITS_CALL: Corrupt = Corrupt("it answered a call that it does not have");

impl Engine {
    /// Takes in a failure, a fault, a forward, or a reply that is not a plain one.
    pub(in crate::engine) fn answered(
        &mut self,
        id: LinkId,
        head: Head,
        body: Body,
    ) -> Result<(), Corrupt> {
        let (slot, position) = self.calls.on_link(id, head.id).ok_or(NOT_ITS_CALL)?;
        let link = &mut self.router.links[id];
        link.opener().answered(position);
        link.calls -= 1;
        if slot.is_waiting() {
            let Some(outcome) = self.interpret(id, head, body) else { return Ok(()) };
            self.calls.conclude(head.id, outcome);
        }
        self.calls.left_service(head.id);
        Ok(())
    }

    /// The outcome that an answer stands for. Gives `None` if the call has been sent on.
    fn interpret(&mut self, id: LinkId, head: Head, mut body: Body) -> Option<Result<Reply>> {
        let (most, slot) = (self.max_message(), self.calls.by_id(head.id)?);
        let mut whole =
            slot.extra.as_mut().map(|it| std::mem::take(&mut it.whole)).unwrap_or_default();
        let (service, len) = (self.router.routes[slot.route].name(), whole.len() + body.len());
        Some(match head.kind {
            kind::FORWARD => {
                Err(self.redirect(id, head.id, &body).err()?.with_outcome(Outcome::Unknown))
            }
            kind::FAULT => Err(fault(service, head.arg, &body)),
            _ if !whole.is_empty() && len > most => {
                Err(too_large(len, most).with_outcome(Outcome::Answered))
            }
            kind => {
                if !whole.is_empty() {
                    whole.extend_from_slice(&body);
                    body.replace(whole);
                }
                if kind == kind::REPLY {
                    Ok(Reply(body))
                } else {
                    Err(failure(service, Reply(body)))
                }
            }
        })
    }

    /// Sends a call on to the service that its last holder named. Coming from here, it needs the
    /// caller's own right to call that service, and the new holder's death is seen at once.
    fn redirect(&mut self, from: LinkId, id: u32, body: &Body) -> Result<()> {
        let (service, route) = (body.text(), self.router.find_route(To::Service(body.text()))?);
        let forwarder = &self.router.links[from].peer;
        self.check_access(forwarder, Action::Call, service)?;
        let Some(slot) = self.calls.by_id(id) else { return Ok(()) };
        let (deadline, blocks, extra) = (slot.deadline, slot.blocks, slot.extra());
        if extra.channel.is_some() {
            return Err(Corrupt("it forwarded a call that it had begun to answer").into());
        }
        extra.via = forward::extend(&extra.via, forwarder.uid())?;
        extra.was_forwarded = true;
        let message = Message::new(body).with_extras_of(body).reason("");
        let mut message = message.via(&extra.via).expiring_at(deadline);
        message.carry(body.all_headers());
        let ticket = Ticket { kind: kind::CALL, moves: 0, call: id, route };
        let running = &self.running;
        // Whatever keeps it from going at once is left to the backlog, which reports errors too.
        let placed = self.router.submit(ticket, &message, |it| can_serve(running, blocks, it));
        if let Ok(placed) = placed {
            (slot.route, slot.place) = (route, Place::Link(placed.link, placed.position));
            self.count_placed(placed);
        } else {
            let request = Unstarted { ticket, message: OwnedMessage::of(&message) };
            (slot.route, slot.place) = (route, Place::Backlog);
            self.resender.enqueue(&mut self.router, request, None, None);
        }
        crash::reached(Point::Redirected);
        Ok(())
    }

    /// An opened link has ended. Moves the requests that it never started, and fails the other calls.
    pub(in crate::engine) fn instance_gone(&mut self, id: LinkId) {
        let cause = self.router.links[id].cause().with_outcome(Outcome::Unknown);
        let is_kept = self.evacuate(id, 0, Some(&cause));
        let link = &mut self.router.links[id];
        if is_kept || link.was_closed_here() || !link.is_greeted() {
            // This side will not hear whether what is left is started.
            (0..link.opener().count_one_way()).for_each(|_| self.resender.lose(cause.clone()));
        }
        if link.calls == 0 {
            return;
        }
        let here = self
            .calls
            .iter()
            .filter(|slot| matches!(slot.place, Place::Link(link, _) if link == id));
        for (call, route) in here.map(|slot| (slot.id(), slot.route)).collect::<Vec<_>>() {
            let service = self.router.routes[route].name();
            let message = format!("the call to {service:?} was cut short: {}", cause.message());
            let error = Error::new(cause.kind(), message).with_outcome(Outcome::Unknown);
            self.calls.conclude(call, Err(error));
            self.calls.left_service(call);
        }
    }
}

fn failure(service: &str, reply: Reply) -> Error {
    let code =
        if reply.code() == 0 { String::new() } else { format!(" with code {}", reply.code()) };
    let reason = reply.reason().map(|reason| format!(": {reason}")).unwrap_or_default();
    Error::new(ErrorKind::Failed, format!("service {service:?} failed{code}{reason}"))
        .with_reply(reply)
}

fn fault(service: &str, arg: u32, text: &Body) -> Error {
    let (kind, outcome) = wire::unpack_fault(arg);
    let what = if outcome == Outcome::NotStarted { "refused the call" } else { "gave no reply" };
    Error::new(kind, format!("service {service:?} {what}: {}", text.text())).with_outcome(outcome)
}
