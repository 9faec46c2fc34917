//! Events among hosts.

use ringbus::{Endpoint, Message, Notice, Subscription};

use crate::host::{Host, LONG, wait_until};
use crate::nats::Nats;

pub struct Listener(pub Endpoint, Subscription);

impl Listener {
    pub fn on(host: &Host) -> Self {
        let endpoint = host.connect();
        let subscription = endpoint.subscribe(">").unwrap();
        Self(endpoint, subscription)
    }

    #[track_caller]
    pub fn next(&self) -> Notice {
        self.0.receive_timeout(self.1, LONG).unwrap().unwrap()
    }

    /// The events that have arrived.
    pub fn ready(&self) -> impl Iterator<Item = Notice> {
        std::iter::from_fn(|| self.0.try_receive(self.1).unwrap())
    }
}

#[test]
fn three_hosts_that_import_and_export_the_same_events_each_get_them_once_and_in_order() {
    let Some(nats) = Nats::start("") else { return };
    let hosts = [(); 3].map(|()| Host::up(""));
    let out = ["--export-event=news.>", "--export-event=news.*"];
    let into = ["--import-event=news.*", "--import-event=news.>"];
    let both = [out, into].concat();
    let _bridges = [
        nats.bridge(&hosts[0], &both),
        nats.bridge(&hosts[1], &both),
        nats.bridge(&hosts[2], &out),
        nats.bridge(&hosts[2], &into),
        nats.bridge(&hosts[2], &into),
    ];
    let listeners = hosts.each_ref().map(Listener::on);
    // A copy or an echo from one round would turn up in a later one.
    for (round, poster) in (0..).zip(hosts.iter().cycle().take(7).map(Host::connect)) {
        let codes = round * 100..round * 100 + 100;
        for code in codes.clone() {
            poster.post("news.today", Message::default().code(code)).unwrap();
        }
        for (index, listener) in listeners.iter().enumerate() {
            let mut heard: Vec<_> = codes.clone().map(|_| listener.next().body().code()).collect();
            // The last host's two importers share its events.
            if index == 2 {
                heard.sort_unstable();
            }
            assert_eq!(heard, codes.clone().collect::<Vec<_>>());
        }
    }
}

#[test]
fn only_the_events_that_both_sides_name_cross_and_they_keep_their_names() {
    let Some(nats) = Nats::start("max_payload: 4096") else { return };
    let (near, far) = (Host::up(""), Host::up(""));
    let exporter = nats.bridge(&far, &["--export-event=a.>"]);
    let _importer = nats.bridge(&near, &["--import-event=*.é b*.*"]);
    let (listener, poster) = (Listener::on(&near), far.connect());
    poster.post("other.é b*.x", "").unwrap();
    poster.post("a.é bc.x", "").unwrap();
    poster.post("a.é b*.large", vec![0; 5000]).unwrap();
    poster.post("a.é b*.%2E>", Message::new("body").label("text\r\n").code(-3)).unwrap();
    let event = listener.next();
    assert_eq!((event.event(), &event.body()[..]), (Some("a.é b*.%2E>"), &b"body"[..]));
    assert_eq!((event.body().label(), event.body().code()), ("text\r\n", -3));
    exporter.wait_for_log("dropped 1 of the events \"a.>\" for NATS: a body of 5000 bytes", 1);
}

#[test]
fn what_a_stuck_subscriber_has_no_room_for_is_dropped_and_counted() {
    const POSTED: i64 = 3000;
    let Some(nats) = Nats::start("") else { return };
    let (near, far) = (Host::up("[limits]\nnotice_window = 8"), Host::up(""));
    let _exporter = nats.bridge(&far, &["--export-event=tick"]);
    let importer = nats.bridge(&near, &["--import-event=tick", "--event-buffer=64KiB"]);
    let (listener, poster) = (Listener::on(&near), far.connect());
    for code in 0..POSTED {
        poster.post("tick", Message::new(&[0; 1000]).code(code)).unwrap();
    }
    importer.wait_for_log("`event_buffer` is 64", 1);
    let dropped = || -> usize {
        let count = |tail: &str| tail.split(' ').next()?.parse::<usize>().ok();
        importer.log().split("dropped ").filter_map(count).sum()
    };
    let mut heard = Vec::new();
    wait_until(|| {
        heard.extend(listener.ready().map(|event| event.body().code()));
        heard.len() + dropped() == POSTED as usize
    });
    assert!(heard.is_sorted() && heard[0] == 0);
    assert_eq!(crate::status::dropped(&near), dropped() as u64);
}

#[test]
fn a_bridge_can_be_scaled_beyond_one_process_only_if_it_exports_no_events() {
    let Some(nats) = Nats::start("") else { return };
    let table = |key| format!("[bridge]\nnats = '{}'\n{key} = ['news']", nats.url());
    let host = Host::up(&table("export_events"));
    let before = host.pids();
    assert!(host.refusal(&["scale", "bridge", "2"], 2).contains("0 or 1"));
    host.order(&["scale", "bridge", "1"]);
    assert_eq!(host.pids(), before);

    let host = Host::up(&table("import"));
    host.order(&["scale", "bridge", "2"]);
    assert_eq!(host.pids().len(), 2);
}
