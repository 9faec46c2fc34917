//! A slow link: a TCP proxy on loopback that limits its rate, or delays what it carries.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use socket2::SockRef;

const CHUNK: usize = 16 << 10;

#[derive(Default)]
struct Shared {
    closed: AtomicBool,
    cut: AtomicBool,
    sockets: Mutex<Vec<TcpStream>>,
    /// The bytes that have been passed on, in both directions.
    carried: AtomicUsize,
}

pub struct Proxy {
    pub port: u16,
    shared: Arc<Shared>,
}

impl Proxy {
    /// Carries `rate` bytes a second each way.
    pub fn limited(target: u16, rate: u32) -> Self {
        Self::start(target, Duration::from_secs(1) / rate, Duration::ZERO)
    }

    pub fn delayed(target: u16, delay: Duration) -> Self {
        Self::start(target, Duration::ZERO, delay)
    }

    fn start(target: u16, per_byte: Duration, delay: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        // As on a real link, what has not been carried stays with its sender.
        SockRef::from(&listener).set_recv_buffer_size(4 * CHUNK).unwrap();
        let proxy = Self { port: listener.local_addr().unwrap().port(), shared: Arc::default() };
        let shared = proxy.shared.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !shared.closed.load(SeqCst)) {
                let Ok(far) = TcpStream::connect(("127.0.0.1", target)) else { continue };
                let mut sockets = shared.sockets.lock().unwrap();
                if shared.cut.load(SeqCst) {
                    continue;
                }
                for (from, to) in [(&near, &far), (&far, &near)] {
                    to.set_nodelay(true).unwrap();
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    carry(shared.clone(), from, to, per_byte, delay);
                }
                sockets.extend([near, far]);
            }
        });
        proxy
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    pub fn carried(&self) -> usize {
        self.shared.carried.load(SeqCst)
    }

    /// Ends every connection, and takes no more until [`mend`](Self::mend).
    pub fn cut(&self) {
        let mut sockets = self.shared.sockets.lock().unwrap();
        self.shared.cut.store(true, SeqCst);
        sockets.drain(..).for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }

    pub fn mend(&self) {
        self.shared.cut.store(false, SeqCst);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.cut();
        self.shared.closed.store(true, SeqCst);
        _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// The sleeps here are the link's own slowness. No test waits on them.
fn carry(
    shared: Arc<Shared>,
    mut from: TcpStream,
    mut to: TcpStream,
    per_byte: Duration,
    delay: Duration,
) {
    let (sender, chunks) = mpsc::sync_channel(if delay.is_zero() { 0 } else { 1024 });
    thread::spawn(move || {
        let mut buffer = [0; CHUNK];
        while let Ok(len @ 1..) = from.read(&mut buffer)
            && sender.send((Instant::now() + delay, buffer[..len].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        let mut free_at = Instant::now();
        for (due, chunk) in chunks {
            free_at = free_at.max(due) + per_byte * chunk.len() as u32;
            thread::sleep(free_at.saturating_duration_since(Instant::now()));
            if to.write_all(&chunk).is_err() {
                break;
            }
            shared.carried.fetch_add(chunk.len(), SeqCst);
        }
        _ = to.shutdown(Shutdown::Both);
    });
}
