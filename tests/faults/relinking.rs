//! One-way requests that were accepted, and whose link then ends in a shortage. All arrive, once and
//! in order.

use nix::sys::resource::Resource::RLIMIT_AS;
use nix::sys::resource::getrlimit;
use ringbus::faults::{MockClient, kind};
use ringbus::{Endpoint, ErrorKind, Outcome, Result};

use crate::rig::*;
use crate::support::*;

/// Offers "take", which says the number of each request, and "echo".
fn take(endpoint: &Endpoint) -> Result<()> {
    endpoint.advertise("take", |request| {
        say(number_of(request.body()));
        Ok(())
    })?;
    echo(endpoint)
}

/// Offers "large", whose reply needs a new slab. Its handler waits for a line before and after that.
fn large(endpoint: &Endpoint) -> Result<()> {
    endpoint.advertise("large", |request| {
        say("asked");
        hear();
        request.reply(pattern(0, 100_000))?;
        hear();
        Ok(())
    })
}

fn send_all(sender: &Endpoint, numbers: std::ops::Range<usize>) {
    numbers.for_each(|number| sender.send("take", numbered(number, 10)).unwrap());
}

fn expect_all(receiver: &mut Process, numbers: std::ops::Range<usize>) {
    numbers.for_each(|number| receiver.expect(&number.to_string()));
}

#[test]
fn a_request_arrives_although_its_send_finds_a_greeting_that_cannot_be_received() {
    let receiver = server(take);
    let sender = role(|endpoint| {
        send_all(&endpoint, 0..1);
        let files = hog();
        say("sent");
        hear();
        // It fails if the endpoint has looked at the link of its own accord.
        let is_sent = endpoint.send("take", numbered(1, 10)).is_ok();
        drop(files);
        send_all(&endpoint, 1 + usize::from(is_sent)..3);
        Ok(())
    });
    let bus = Bus::new();
    let mut receiver = bus.start(&receiver);
    receiver.pause();
    let mut sender = bus.spawn(&sender, "");
    sender.expect("sent");
    receiver.resume();
    receiver.expect("0");
    receiver.pause();
    sender.tell("");
    sender.succeeds();
    receiver.resume();
    expect_all(&mut receiver, 1..3);
}

#[test]
fn requests_stay_on_a_link_that_their_sender_closes_and_outlive_that_sender() {
    let receiver = server(|endpoint| take(endpoint).and_then(|()| large(endpoint)));
    let sender = role(|endpoint| {
        echoes(&endpoint);
        let call = endpoint.begin("large", "")?;
        send_all(&endpoint, 0..10);
        let _files = hog();
        say("sent");
        mentions(ends(endpoint.wait(call), ErrorKind::System, Outcome::Unknown), "open files");
        mentions(ends(endpoint.flush(LONG), ErrorKind::System, Outcome::Unknown), "10 one-way");
        Ok(())
    });
    let bus = Bus::new();
    let (mut receiver, mut sender) = (bus.start(&receiver), bus.spawn(&sender, ""));
    sender.expect("sent");
    receiver.expect("asked");
    receiver.tell("");
    sender.succeeds();
    receiver.tell("");
    expect_all(&mut receiver, 0..10);
}

#[test]
fn requests_of_a_dead_instance_wait_until_their_sender_has_descriptors_for_another() {
    let receiver = server(take);
    let sender = role(|endpoint| {
        echoes(&endpoint);
        say("linked");
        hear();
        send_all(&endpoint, 0..10);
        let files = hog();
        say("sent");
        hear();
        fails(endpoint.flush(10 * BRIEF), ErrorKind::TimedOut);
        let refused = endpoint.call("take", numbered(99, 10));
        mentions(ends(refused, ErrorKind::System, Outcome::NotStarted), "open files");
        drop(files);
        endpoint.flush(LONG)
    });
    let bus = Bus::new();
    let (mut first, mut sender) = (bus.start(&receiver), bus.spawn(&sender, ""));
    sender.expect("linked");
    first.pause();
    sender.tell("");
    sender.expect("sent");
    let mut second = bus.start(&receiver);
    first.kill();
    sender.tell("");
    sender.succeeds();
    expect_all(&mut second, 0..10);
}

#[test]
fn requests_on_a_held_link_wait_for_the_next_supervisor() {
    let receiver = server(|endpoint| {
        take(endpoint)?;
        let files = hog();
        std::thread::spawn(|| (hear(), drop(files)));
        Ok(())
    });
    let mut bus = Bus::new();
    let (mut receiver, sender) = (bus.start(&receiver), bus.connect());
    receiver.pause();
    send_all(&sender, 0..10);
    receiver.resume();
    bus.until(|status| status.clients.iter().any(|client| client.waiting_links > 0));
    bus.stop_supervisor();
    fails(sender.flush(BRIEF), ErrorKind::TimedOut);
    receiver.tell("");
    bus.start_supervisor(|_| {});
    bus.connect().wait_for_service("take", LONG).unwrap();
    sender.flush(LONG).unwrap();
    expect_all(&mut receiver, 0..10);
}

#[test]
fn a_request_outlasts_any_number_of_links_that_are_closed_without_a_greeting() {
    let bus = Bus::new();
    let (mut mock, sender) = (MockClient::join(bus.path()), bus.connect());
    mock.advertise("take");
    send_all(&sender, 0..1);
    let mock = std::thread::spawn(move || {
        (0..20).for_each(|_| drop(mock.link()));
        let mut link = mock.link();
        assert_eq!(link.first_request().kind, kind::SEND);
        (mock, link)
    });
    while !mock.is_finished() {
        fails(sender.flush(BRIEF), ErrorKind::TimedOut);
    }
    mock.join().unwrap();
}

#[test]
fn a_new_link_waits_behind_its_senders_earlier_one_that_cannot_be_read() {
    const HUGE: usize = 32 << 20;
    let receiver = server(|endpoint| {
        take(endpoint)?;
        large(endpoint)?;
        let (usual, _) = getrlimit(RLIMIT_AS).unwrap();
        // This leaves room for a link, and none for the huge body.
        endpoint.advertise("shrink", |request| {
            limit(RLIMIT_AS, address_space() + HUGE as u64 / 4);
            request.reply("")
        })?;
        endpoint.advertise("grow", move |request| {
            limit(RLIMIT_AS, usual);
            request.reply("")
        })
    });
    let sender = role(|endpoint| {
        endpoint.call("shrink", "")?;
        let call = endpoint.begin("large", "")?;
        hear();
        endpoint.send("take", numbered(0, HUGE))?;
        let files = hog();
        say("sent");
        fails(endpoint.wait(call), ErrorKind::System);
        drop(files);
        send_all(&endpoint, 1..3);
        Ok(())
    });
    let bus = Bus::new();
    let (mut receiver, mut sender) = (bus.start(&receiver), bus.spawn(&sender, ""));
    receiver.expect("asked");
    sender.tell("");
    sender.expect("sent");
    receiver.tell("");
    sender.succeeds();
    receiver.tell("");
    bus.until(|status| status.clients.iter().any(|client| client.waiting_links == 2));
    bus.connect().call("grow", "").unwrap();
    expect_all(&mut receiver, 0..3);
}
