//! A server on either front. Each of its services is named `NAME.OPERATION`, but for `pool`, which
//! all servers share.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;
use std::{fs, thread};

use ringbus::{Body, Buffer, Error, ErrorKind, Message, Peer, Piece};

use crate::client::{Client, Front};
use crate::{POLL, Result, payload};

const OPERATIONS: [&str; 15] = [
    "echo", "describe", "fail", "reject", "ignore", "borrow", "record", "records", "block",
    "defer", "hold", "stream", "talk", "forward", "exit",
];

/// What `record` has been sent: the caller's process, the event if any, and the message's number.
static RECORDS: Mutex<Vec<(u32, String, u64)>> = Mutex::new(Vec::new());

pub async fn run(front: Front, name: &str) -> Result {
    let services = OPERATIONS.map(|operation| (format!("{name}.{operation}"), operation));
    let services: HashMap<_, _> = services.into_iter().chain([("pool".into(), "pool")]).collect();
    let (typed, ready) = (format!("{name}.square"), format!("{name}.ready"));
    match Client::connect(front, name).await? {
        Client::Blocking(endpoint) => {
            for (service, operation) in services {
                endpoint.advertise(&service, move |request| handle(operation, request))?;
            }
            endpoint.advertise_typed(&typed, |side: u64| Ok(side * side))?;
            endpoint.advertise(&ready, |request| request.reply(""))?;
            println!("ready");
            endpoint.run()
        }
        Client::Tokio(endpoint) => {
            for (service, operation) in services {
                let handler = move |request| handle_async(operation, request);
                endpoint.advertise(&service, handler).await?;
            }
            endpoint.advertise_typed(&typed, async |side: u64| Ok(side * side)).await?;
            endpoint.advertise(&ready, async |request| request.reply("")).await?;
            println!("ready");
            endpoint.run().await
        }
    }
}

/// The operations that never wait for the caller. The two fronts' requests share no trait.
macro_rules! handle_at_once {
    ($operation:ident, $request:ident) => {{
        let body = $request.body();
        match $operation {
            "echo" => $request.reply(Message::like(body)),
            "pool" => $request.reply(std::process::id().to_string()),
            "describe" => {
                let forwarders = $request.forwarders().collect();
                $request.reply(describe($request.caller(), $request.deadline(), forwarders))
            }
            "fail" => $request.fail(Message::like(body).reason("out of stock")),
            "reject" => $request.reject(&Error::new(ErrorKind::Limit, "too many")),
            "ignore" => Ok(()),
            "borrow" => $request.reply(copy_into($request.borrow(body.len())?, body)),
            "record" => {
                assert!($request.is_one_way());
                record($request.caller(), $request.event(), body);
                Ok(())
            }
            "records" => $request.reply(take_records()),
            "block" => {
                block(Path::new(&body.to_text()?));
                $request.reply("unblocked")
            }
            // The label names the next service, and after a space the ones that follow it.
            "forward" => {
                let (next, rest) = body.label().split_once(' ').unwrap_or((body.label(), ""));
                $request.forward(next, Message::like(body).label(rest))
            }
            "exit" => std::process::exit(0),
            other => unreachable!("{other}"),
        }
    }};
}

fn handle(operation: &str, request: &ringbus::Request<'_>) -> Result {
    match operation {
        "defer" => {
            let (token, body) = (request.defer()?, request.body().clone());
            thread::spawn(move || token.reply(Message::like(&body)).unwrap());
            Ok(())
        }
        "hold" => {
            let (token, path) = (request.defer()?, request.body().to_text()?);
            report(&path, "held")?;
            thread::spawn(move || {
                while token.check_wanted().is_ok() {
                    thread::sleep(POLL);
                }
                report(&path, &format!("{:?}", token.check_wanted().unwrap_err().kind()))
            });
            Ok(())
        }
        "stream" => {
            for number in 0..request.body().code() {
                request.send(payload::message(number as u64))?;
            }
            match request.body().label() {
                "fail" => request.fail(Message::default().code(9)),
                _ => request.reply(""),
            }
        }
        "talk" => {
            assert!(request.is_conversation());
            while let Piece::Data(piece) = request.receive()? {
                request.send(Message::like(&piece))?;
            }
            request.reply(request.body())
        }
        _ => handle_at_once!(operation, request),
    }
}

async fn handle_async(operation: &str, request: ringbus::tokio::Request) -> Result {
    match operation {
        "defer" => {
            tokio::time::sleep(POLL).await;
            request.reply(Message::like(request.body()))
        }
        "hold" => {
            let path = request.body().to_text()?;
            report(&path, "held")?;
            report(&path, &format!("{:?}", request.unwanted().await.kind()))
        }
        "stream" => {
            for number in 0..request.body().code() {
                request.send(payload::message(number as u64)).await?;
            }
            match request.body().label() {
                "fail" => request.fail(Message::default().code(9)),
                _ => request.reply(""),
            }
        }
        "talk" => {
            assert!(request.is_conversation());
            while let Piece::Data(piece) = request.receive().await? {
                request.send(Message::like(&piece)).await?;
            }
            request.reply(request.body())
        }
        _ => handle_at_once!(operation, request),
    }
}

fn describe(caller: &Peer, deadline: Option<Instant>, forwarders: Vec<u32>) -> String {
    let hours = deadline.map(|deadline| (deadline - Instant::now()).as_secs() / 3600);
    format!("{} {} {} {hours:?} {forwarders:?}", caller.id(), caller.pid(), caller.uid())
}

fn copy_into(mut buffer: Buffer, body: &Body) -> Buffer {
    buffer.copy_from_slice(body);
    buffer
}

fn record(caller: &Peer, event: Option<&str>, body: &Body) {
    let event = event.unwrap_or("-").into();
    RECORDS.lock().unwrap().push((caller.pid(), event, payload::number(body)));
}

fn take_records() -> String {
    let records = std::mem::take(&mut *RECORDS.lock().unwrap());
    records.iter().map(|(pid, event, number)| format!("{pid} {event} {number}\n")).collect()
}

/// Tells the caller of a step without using the bus.
fn report(path: &str, step: &str) -> Result {
    Ok(fs::write(path, step)?)
}

/// Makes the file, and blocks the whole server until the caller has removed it.
fn block(path: &Path) {
    fs::write(path, "blocked").unwrap();
    while path.exists() {
        thread::sleep(POLL);
    }
}
