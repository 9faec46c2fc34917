//! The scenarios that a client runs against each server.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::sync::mpsc::{self, TryRecvError};
use std::time::{Duration, Instant};
use std::{fs, process, thread};

use ringbus::{ErrorKind, Message, Outcome, Piece, Reply};

use crate::client::Client;
use crate::payload::{self, LENGTHS};
use crate::{LONG, POLL, Result};

/// Several times the default window, and enough to make a ring grow and wrap.
const MANY: u64 = 3000;
/// A timeout that is meant to pass.
const BRIEF: Duration = Duration::from_millis(20);

pub async fn run(client: &Client, scenario: &str, servers: &[&str]) -> Result {
    for &name in servers {
        eprintln!("{scenario} with {name}");
        client.wait_for_service(&format!("{name}.ready")).await?;
        let server = Server { client, name };
        match scenario {
            "plain" => server.plain().await?,
            "metadata" => server.metadata().await?,
            "errors" => server.errors().await?,
            "bodies" => server.bodies().await?,
            "one-way" => server.one_way().await?,
            "pipelined" => server.pipelined("echo", MANY).await?,
            "deferred" => server.pipelined("defer", 100).await?,
            "streams" => server.streams().await?,
            "conversations" => server.conversations().await?,
            "forwards" => server.forwards(servers).await?,
            "cancel-running" => server.cancel_running().await?,
            "cancel-queued" => server.cancel_queued().await?,
            "pool" => server.pool(servers.len()).await?,
            "death" => server.death().await,
            _ => panic!("unknown scenario {scenario:?}"),
        }
    }
    Ok(())
}

/// Calls and posts without a pause until standard input is closed. It answers each line of input
/// once it has completed another hundred rounds.
pub async fn traffic(client: &Client, servers: &[&str]) -> Result {
    let (sender, lines) = mpsc::channel();
    thread::spawn(move || std::io::stdin().lines().try_for_each(|_| sender.send(())));
    let mut report_at = None;
    for round in 0.. {
        for server in servers {
            let reply = client.call(&format!("{server}.echo"), payload::message(round)).await?;
            assert_eq!(payload::number(reply.body()), round);
        }
        let delivery = client.post("news.today", payload::message(round)).await?;
        assert_eq!(delivery.reached(), servers.len(), "one subscriber stands beside each server");
        match lines.try_recv() {
            Ok(()) => report_at = Some(round + 100),
            Err(TryRecvError::Empty) if report_at == Some(round) => println!("progress"),
            Err(TryRecvError::Empty) => {}
            Err(TryRecvError::Disconnected) => {
                client.post("news.end", Message::default().id(round + 1)).await?;
                break;
            }
        }
    }
    Ok(())
}

/// One server, as one client sees it.
struct Server<'a> {
    client: &'a Client,
    name: &'a str,
}

#[track_caller]
fn assert_error(result: Result<Reply>, kind: ErrorKind, outcome: Outcome) -> ringbus::Error {
    let error = result.unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (kind, outcome), "{error}");
    error
}

fn uid() -> u32 {
    fs::metadata("/proc/self").unwrap().uid()
}

fn reads(path: &str, text: &str) -> bool {
    fs::read_to_string(path).is_ok_and(|found| found == text)
}

async fn wait_until(condition: impl Fn() -> bool) {
    while !condition() {
        tokio::time::sleep(POLL).await;
    }
}

impl Server<'_> {
    fn service(&self, operation: &str) -> String {
        format!("{}.{operation}", self.name)
    }

    /// A file through which the server reports on one call.
    fn file(&self, purpose: &str) -> String {
        format!("{purpose}.{}.{}", process::id(), self.name)
    }

    async fn call(&self, operation: &str, request: impl Into<Message<'_>>) -> Result<Reply> {
        self.client.call(&self.service(operation), request).await
    }

    /// What `describe` should say of a call from this client.
    fn description(&self, hours: Option<u64>, forwarders: &[u32]) -> String {
        format!("{} {} {} {hours:?} {forwarders:?}", self.client.id(), process::id(), uid())
    }

    async fn plain(&self) -> Result {
        for number in 0..300 {
            let reply = self.call("echo", payload::message(number)).await?;
            assert_eq!(payload::number(reply.body()), number);
        }
        assert_eq!(self.client.call_typed(&self.service("square"), 12).await?, 144);
        assert_eq!(self.call("echo", Message::gather(&[b"a", b"", b"bc"])).await?.body(), "abc");
        Ok(())
    }

    async fn metadata(&self) -> Result {
        let label = "l".repeat(255);
        let request = Message::new("body").label(&label).code(i64::MIN).id(u64::MAX);
        let body = self.call("echo", request).await?.into_body();
        assert_eq!((body.label(), body.code(), body.id()), (&*label, i64::MIN, u64::MAX));
        assert_eq!(body, "body");

        let deadline = Instant::now() + Duration::from_secs(5 * 3600 + 1800);
        for (request, hours, forwarders) in [
            (Message::default(), None, &[][..]),
            (Message::default().deadline(deadline), Some(5), &[]),
            (Message::default().on_behalf_of(4242), None, &[4242]),
        ] {
            let said = self.call("describe", request).await?.body().to_text()?;
            assert_eq!(said, self.description(hours, forwarders));
        }
        Ok(())
    }

    async fn errors(&self) -> Result {
        let failed = self.call("fail", payload::message(20)).await;
        let failed = assert_error(failed, ErrorKind::Failed, Outcome::Answered);
        let reply = failed.reply().unwrap();
        assert_eq!((payload::number(reply.body()), reply.reason()), (20, Some("out of stock")));

        let rejected = self.call("reject", "").await;
        let rejected = assert_error(rejected, ErrorKind::Limit, Outcome::NotStarted);
        assert!(rejected.message().contains("too many"), "{rejected}");

        assert_error(self.call("ignore", "").await, ErrorKind::Aborted, Outcome::Unknown);
        assert_error(self.call("absent", "").await, ErrorKind::NoService, Outcome::NotStarted);
        assert_eq!(self.call("square", "text").await.unwrap_err().kind(), ErrorKind::WrongType);
        assert_eq!(self.call("echo", "still there").await?.body(), "still there");
        Ok(())
    }

    async fn bodies(&self) -> Result {
        // Twice, so that the second round reuses the buffers that the first gave back.
        for (number, len) in (0..).zip(LENGTHS.repeat(2)) {
            let bytes = payload::bytes(number, len);
            for operation in ["echo", "borrow"] {
                let mut buffer = self.client.borrow(&self.service(operation), len).await?;
                buffer.copy_from_slice(&bytes);
                for request in [Message::new(&bytes), buffer.into()] {
                    let reply = self.call(operation, request).await?;
                    assert!(reply.body() == &bytes, "{operation} changed {len} bytes");
                }
            }
        }
        Ok(())
    }

    async fn one_way(&self) -> Result {
        let service = self.service("record");
        for number in 0..MANY {
            self.client.send(&service, payload::message(number)).await?;
        }
        self.client.flush().await?;
        let expected = (0..MANY).map(|number| format!("{} - {number}\n", process::id()));
        let expected: String = expected.collect();
        let mut records = String::new();
        while records.len() < expected.len() {
            records += &self.call("records", "").await?.body().to_text()?;
        }
        assert!(records == expected, "the server recorded:\n{records}");
        Ok(())
    }

    async fn pipelined(&self, operation: &str, count: u64) -> Result {
        let requests = (0..count).map(payload::message);
        let replies = self.client.call_all(&self.service(operation), requests).await?;
        assert!(replies.iter().map(|reply| payload::number(reply.body())).eq(0..count));
        Ok(())
    }

    async fn streams(&self) -> Result {
        let service = self.service("stream");
        for (count, label) in [(0, ""), (MANY, ""), (10, "fail")] {
            let request = Message::default().code(count as i64).label(label);
            let mut pieces = Vec::new();
            let ending = self.client.stream(&service, request, &mut pieces).await;
            assert!(pieces.iter().copied().eq(0..count), "{pieces:?}");
            if label == "fail" {
                let failed = assert_error(ending, ErrorKind::Failed, Outcome::Answered);
                assert_eq!(failed.reply().unwrap().code(), 9);
            } else {
                ending?;
            }
        }
        // A plain call collects the pieces.
        let whole = self.call("stream", Message::default().code(2)).await?;
        assert_eq!(whole.body(), &[payload::body(0), payload::body(1)].concat());
        Ok(())
    }

    async fn conversations(&self) -> Result {
        // The first is abandoned, which must free the handler for the second.
        for is_finished in [false, true] {
            let conversation = self.client.converse(&self.service("talk"), "opening").await?;
            for burst in (0..1000).step_by(50).map(|first| first..first + 50) {
                for number in burst.clone() {
                    conversation.send(payload::message(number)).await?;
                }
                for number in burst {
                    let Piece::Data(piece) = conversation.receive().await? else {
                        panic!("the conversation ended before piece {number}");
                    };
                    assert_eq!(payload::number(&piece), number);
                }
            }
            if is_finished {
                assert_eq!(conversation.finish().await?.body(), "opening");
            }
        }
        Ok(())
    }

    async fn forwards(&self, servers: &[&str]) -> Result {
        for next in servers {
            for len in [10, 100_000] {
                let (bytes, path) = (payload::bytes(0, len), format!("{next}.echo"));
                let request = Message::new(&bytes).label(&path).code(7).id(8);
                let body = self.call("forward", request).await?.into_body();
                assert!(body == bytes && (body.code(), body.id()) == (7, 8), "by way of {next}");
            }
            let path = format!("{next}.forward {}", self.service("describe"));
            let said = self.call("forward", Message::default().label(&path)).await?;
            assert_eq!(said.body().to_text()?, self.description(None, &[uid(); 2]));
        }
        let lost = self.call("forward", Message::default().label("absent")).await;
        assert_error(lost, ErrorKind::NoService, Outcome::Unknown);
        Ok(())
    }

    async fn cancel_running(&self) -> Result {
        let (service, file) = (self.service("hold"), self.file("hold"));
        let outcome = self.client.cancel_when(&service, &file, || reads(&file, "held")).await?;
        assert!(matches!(outcome, None | Some(Outcome::Unknown)), "{outcome:?}");
        wait_until(|| reads(&file, "Cancelled")).await;
        Ok(())
    }

    /// While the server is blocked, one request is cancelled and one expires. Neither may run.
    async fn cancel_queued(&self) -> Result {
        let (service, never) = (self.service("hold"), self.file("never"));
        // Opens the link, which a blocked server could not accept.
        self.call("echo", "").await?;

        let (block, file) = (self.service("block"), self.file("block"));
        let blocker = ringbus::Builder::new().answer_timeout(LONG).connect()?;
        let blocked = thread::spawn({
            let file = file.clone();
            move || blocker.call(&block, &file).map(drop)
        });
        wait_until(|| reads(&file, "blocked")).await;

        let outcome = self.client.cancel_when(&service, &never, || true).await?;
        assert!(matches!(outcome, None | Some(Outcome::NotStarted)), "{outcome:?}");
        let expired = self.client.call_timeout(&service, &never, BRIEF).await;
        assert_error(expired, ErrorKind::TimedOut, Outcome::NotStarted);

        fs::remove_file(file)?;
        blocked.join().unwrap()?;
        // Requests on one link start in order, so this one is the last.
        assert_eq!(self.call("echo", "last").await?.body(), "last");
        assert!(!fs::exists(never)?, "a request that was not started ran");
        Ok(())
    }

    /// The calls to a shared service reach each of its instances.
    async fn pool(&self, instances: usize) -> Result {
        let mut seen = HashSet::new();
        while seen.len() < instances {
            let requests = (0..500).map(|_| Message::default());
            for reply in self.client.call_all("pool", requests).await? {
                seen.insert(reply.body().to_text()?);
            }
        }
        Ok(())
    }

    async fn death(&self) {
        assert_error(self.call("exit", "").await, ErrorKind::PeerDied, Outcome::Unknown);
    }
}
