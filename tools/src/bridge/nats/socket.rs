//! The task that reads and writes a connection's socket, and decides when the link is dead.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::connection::Connection;
use super::protocol;

const TICK: Duration = Duration::from_secs(1);
/// The ticks without progress after which the server is pinged, and after which it counts as dead.
/// They are counted and not timed, so a bridge that was itself suspended does not blame the server.
const PING_AFTER: u32 = 2;
const DEAD_AFTER: u32 = 7;
const READ_SIZE: usize = 64 << 10;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// Returns when the connection is lost or closed. `input` is what the handshake had read ahead.
pub async fn run(connection: Arc<Connection>, stream: Box<dyn Stream>, input: BytesMut) {
    let (reader, writer) = tokio::io::split(stream);
    let socket = Socket { connection: &connection, idle_ticks: AtomicU32::new(0) };
    // Reading is last, because it alone can go on for ever.
    let ended = tokio::select! {
        biased;
        ended = socket.watch() => ended,
        ended = socket.write(writer) => ended,
        ended = socket.read(reader, input) => ended,
    };
    connection.end(&ended.map_or_else(|cause| cause.to_string(), |()| "it was closed".into()));
}

struct Socket<'a> {
    connection: &'a Connection,
    /// Since the last progress: any byte received, or room for a write that had to wait. A `PONG`
    /// alone will not do, since on a slow link it waits behind the data.
    idle_ticks: AtomicU32,
}

impl Socket<'_> {
    async fn watch(&self) -> io::Result<()> {
        loop {
            tokio::time::sleep(TICK).await;
            let idle = self.idle_ticks.fetch_add(1, Relaxed) + 1;
            if idle >= DEAD_AFTER {
                return Err(io::Error::other("the server has stopped answering"));
            }
            self.connection.tick(idle >= PING_AFTER);
        }
    }

    async fn read(&self, mut from: impl AsyncRead + Unpin, mut input: BytesMut) -> io::Result<()> {
        loop {
            while let Some(op) = protocol::parse(&mut input)? {
                self.connection.receive(op);
            }
            input.reserve(READ_SIZE);
            let len = from.read_buf(&mut input).await?;
            if len == 0 {
                return Err(io::Error::other("the server closed it"));
            }
            self.idle_ticks.store(0, Relaxed);
            if len >= READ_SIZE / 2 {
                // Lets the tasks that take the messages keep up.
                tokio::task::yield_now().await;
            }
        }
    }

    async fn write(&self, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
        let mut output = Vec::new();
        while self.connection.next_output(&mut output).await {
            let mut rest = &output[..];
            while !rest.is_empty() {
                match self.note_progress(to.write(rest)).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    len => rest = &rest[len..],
                }
            }
            self.note_progress(to.flush()).await?;
        }
        Ok(())
    }

    /// A write that succeeds at once shows nothing, because the kernel takes it on a dead link too.
    async fn note_progress<T>(&self, write: impl Future<Output = T>) -> T {
        let mut write = pin!(write);
        if let Some(done) = tokio::task::coop::unconstrained(write.as_mut()).now_or_never() {
            return done;
        }
        let done = write.await;
        self.idle_ticks.store(0, Relaxed);
        done
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A task that ended by unwinding would abort a command built with `panic = "abort"`.
    #[tokio::test]
    async fn a_hang_up_ends_the_task_without_unwinding_and_the_last_error_explains_it() {
        let ((near, mut far), connection) = (tokio::io::duplex(64), Connection::new(1));
        let task = tokio::spawn(run(connection.clone(), Box::new(near), BytesMut::new()));
        far.write_all(b"-ERR 'Stale \x1b Connection'\r\n").await.unwrap();
        drop(far);
        task.await.unwrap();
        assert!(connection.lost.is_cancelled() && connection.reserve(1).await.is_none());
        assert_eq!(connection.why_lost(), "NATS says: Stale ? Connection");
    }
}
