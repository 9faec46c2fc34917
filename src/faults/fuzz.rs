//! The fuzz targets, here so that ordinary tests can run them too.

use std::sync::Arc;

use ringbus_ipc::Corrupt;
use ringbus_ipc::layout::{CAPABILITIES, VERSION};
use ringbus_ipc::poll::Poller;
use ringbus_ipc::socket::Socket;

use super::{MockLink, Script, kind};
use crate::identity::{ClientId, Peer};
use crate::link::{Link, Links, Ticket};
use crate::memory::budget::Budget;
use crate::memory::counters::CounterPages;
use crate::message::Message;
use crate::notices::{Group, Notices, Run};
use crate::protocol::connection::{Decoder, MAX_FROM_SUPERVISOR, MAX_TO_SUPERVISOR};
use crate::protocol::counters::Kind;
use crate::protocol::uplink::Uplink;
use crate::protocol::{ControlMessage, FromSupervisor, LinkTerms, Role, ToSupervisor};
use crate::received::Body;
use crate::wire::{self, entry::Entry};

/// Has a real link, on real segments and a real socket, read what a mock makes of `input`.
pub fn frames(input: &[u8]) {
    let mut script = Script(input);
    let (choice, uplink) = (script.byte(), Arc::new(Uplink::default()));
    let role = if choice & 1 == 0 { Role::Acceptor } else { Role::Opener };
    // Root's bodies are read in place, and a stranger's are copied.
    let id = ClientId { uid: if choice & 2 == 0 { 0 } else { u32::MAX }, serial: 1 };
    let counter_pages = CounterPages::new(uplink.clone());
    let budget = Budget::new(counter_pages.record(Kind::Endpoint, &[]).unwrap(), uplink);
    let mut links = Links::new(Arc::new(Poller::new().unwrap()), 0, budget, counter_pages);
    let (near, far) = Socket::pair().unwrap();
    let mut mock = MockLink::new(far, role == Role::Acceptor);
    if choice & 4 != 0 {
        mock.poke(CAPABILITIES, wire::Capabilities::OWN.0);
    }
    mock.greet();
    let terms = LinkTerms { notice_window: 16, window_bytes: 1 << 16, memory: 1 << 20 };
    links
        .add(
            &Arc::new(near.into()),
            Peer { id, pid: 0, gid: 0, groups: Vec::new(), capabilities: Default::default() },
            role,
            terms,
        )
        .unwrap();
    while !script.0.is_empty() {
        match script.byte() % 8 {
            0 => {
                links.reported(0, false);
                links.read_rung();
            }
            1 => {
                links.announce(false);
                links.park();
                links.trim(0);
            }
            2 if role == Role::Opener => open(links.activate(0), &mut script),
            2 => accept(links.activate(0), &mut script),
            _ => mock.improvise(&mut script, 0, 0),
        }
        read_messages(links.activate(0));
    }
    if role == Role::Opener {
        links[0].opener().take_back_from(0, false);
    }
    links[0].drops().for_each(drop);
    read_entries(input);
}

/// Reads `input` as the entries of a shared log, both in place and as copies, which must agree.
fn read_entries(mut input: &[u8]) {
    while let Some(entry) = Entry::take(&mut input).filter(|entry| entry.body_len().is_ok()) {
        let body = entry.to_body();
        inspect(&body);
        assert_eq!((entry.body(), entry.name()), (&*body, body.text_bytes()));
        assert_eq!((entry.label(), entry.headers()), (body.label(), body.headers()));
    }
}

fn inspect(body: &Body) {
    std::hint::black_box((body.to_vec(), body.label(), body.text(), body.via()));
    // Whatever a peer wrote, the user gets headers that could be sent again.
    let copy = Message::default().headers(body.headers());
    assert!(copy.check(0).is_ok() && copy.all_headers() == body.headers());
}

fn read_messages(link: &mut Link) {
    while let Some((head, body)) = link.next_message() {
        inspect(&body);
        let obeyed = match (head.kind, link.role) {
            (kind::RETURN, Role::Opener) => link.opener().returned(wire::position(head)).map(drop),
            (kind::LOG_SYNC, Role::Acceptor) => read_log(link, wire::position(head)),
            (kind::LOG_END, Role::Acceptor) => {
                read_log(link, wire::position(head)).map(|()| link.finish_log())
            }
            (kind::LOG_START | kind::RETURN.., _) => link.obey(head),
            _ => Ok(()),
        };
        _ = obeyed.map_err(|cause| link.fail(cause.into()));
    }
    if let Some(tail) = link.log_tail().filter(|_| link.has_log_entries()) {
        _ = read_log(link, tail).map_err(|cause| link.fail(cause.into()));
    }
}

/// An entry that passes its check must read the same in place and as a copy.
fn read_log(link: &mut Link, until: u64) -> Result<(), Corrupt> {
    let (mut run, mut notices) = (Run::new(), Notices::default());
    link.read_log(until, &mut run.bytes)?;
    let count = run.entries().try_fold(0, |count, entry| entry.body_len().map(|_| count + 1))?;
    let (flow, sender) = (MockLink::SUBSCRIPTION, link.peer.clone());
    notices.add(Group::Run { run, flow, sender }, count);
    for event in &notices {
        let copy = event.to_notice();
        let body = copy.body();
        inspect(body);
        assert_eq!((event.body(), event.event()), (&body[..], copy.event()));
        assert_eq!(
            (event.label(), event.code(), event.id()),
            (body.label(), body.code(), body.id())
        );
        assert!(event.headers() == body.headers());
    }
    Ok(())
}

/// Inline, large enough to make a ring grow, or pooled.
fn message(script: &mut Script<'_>) -> Message<'static> {
    static ZEROS: [u8; 20_000] = [0; _];
    let choice = script.byte();
    let message = Message::new(&ZEROS[..[0, 100, 3000, ZEROS.len()][usize::from(choice % 4)]]);
    if choice & 4 == 0 { message } else { message.header("name", "value") }
}

fn open(link: &mut Link, script: &mut Script<'_>) {
    let mut opener = link.opener();
    let waiting = opener.tickets().nth(usize::from(script.byte() % 4));
    match (script.byte() % 8, waiting) {
        (0, Some((position, _))) => _ = opener.cancel(position),
        (1, Some((position, _))) => _ = opener.take_back(position),
        (2, Some((position, _))) => opener.answered(position),
        (3, _) => _ = opener.waiting(),
        _ if opener.room(8).is_err() => _ = opener.ask_for_room(),
        _ => {
            let ticket = Ticket { kind: kind::CALL, moves: 0, call: 0, route: 0 };
            _ = opener.request(ticket, 0, &message(script));
            opener.wake();
        }
    }
}

fn accept(link: &mut Link, script: &mut Script<'_>) {
    let mut acceptor = link.acceptor();
    acceptor.scan(|_| true);
    let Some(frame) = acceptor.front() else { return };
    let mut body = Body::default();
    if script.byte().is_multiple_of(8) {
        acceptor.send_back(frame);
    } else if acceptor.can_reply() && acceptor.take(&frame, &mut body).is_some() {
        inspect(&body);
        _ = link.send(|sender| sender.answer(wire::head(kind::REPLY, 0, 0), &message(script)));
    }
}

/// Decodes `input` as what either side says on the supervisor's socket.
pub fn control(input: &[u8]) {
    let mut script = Script(input);
    let (choice, step) = (script.byte(), usize::from(script.byte()) + 1);
    let mut stream = Vec::new();
    if choice & 2 == 0 {
        stream.extend(b"ringbus\0".iter().chain(&VERSION.to_le_bytes()));
    }
    if choice & 4 == 0 {
        stream.extend((script.0.len() as u32).to_le_bytes());
    }
    stream.extend(script.0);
    match choice & 1 {
        0 => compare::<ToSupervisor>(&stream, step, MAX_TO_SUPERVISOR),
        _ => compare::<FromSupervisor>(&stream, step, MAX_FROM_SUPERVISOR),
    }
}

/// How a stream is cut into reads must make no difference.
fn compare<T: ControlMessage>(stream: &[u8], step: usize, max: usize) {
    let decode = |step| {
        let (mut decoder, mut messages) = (Decoder::new(max), Vec::new());
        for read in stream.chunks(step) {
            decoder.extend(read);
            while let Some(next) = decoder.next::<T>().transpose() {
                let Ok((message, has_fd)) = next else { return (messages, false) };
                messages.push((postcard::to_allocvec(&message).unwrap(), has_fd));
            }
        }
        (messages, true)
    };
    assert_eq!(decode(step), decode(usize::MAX));
}
