//! Serves the metrics over HTTP. Each connection has a thread, so a slow one holds up no other.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use nix::sys::socket;
use ringbus::{Error, ErrorKind, Result};

use super::{metrics, reading};

/// A connection beyond these closes the oldest, so idle ones cannot keep a scraper out.
const MAX_CONNECTIONS: usize = 64;
/// Closed connections can still have a thread that waits for a supervisor that is stopped.
const MAX_THREADS: usize = 4 * MAX_CONNECTIONS;
const MAX_REQUEST: usize = 16 << 10;
/// How long one read or write may take.
const IO_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause after `accept` fails, which usually means a shortage of descriptors or memory.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

#[derive(Debug)]
struct Shared {
    socket: TcpListener,
    closed: AtomicBool,
}

/// Serves until it is dropped.
#[derive(Debug)]
pub struct Listener {
    shared: Arc<Shared>,
    address: SocketAddr,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> Result<Self> {
        let socket = TcpListener::bind(address).map_err(|cause| {
            let denied = cause.kind() == io::ErrorKind::PermissionDenied;
            let kind = if denied { ErrorKind::Denied } else { ErrorKind::Invalid };
            Error::new(kind, format!("cannot serve metrics at {address}: {cause}"))
        })?;
        let address = socket.local_addr()?;
        let shared = Arc::new(Shared { socket, closed: AtomicBool::new(false) });
        let acceptor = shared.clone();
        thread::Builder::new().name("metrics".into()).spawn(move || accept(&acceptor))?;
        Ok(Self { shared, address })
    }

    pub fn url(&self) -> String {
        format!("http://{}/metrics", self.address)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.shared.closed.store(true, SeqCst);
        // This frees the port, and fails the accept that is waiting.
        _ = socket::shutdown(self.shared.socket.as_raw_fd(), socket::Shutdown::Both);
    }
}

fn accept(shared: &Shared) {
    // The connection of each running thread, oldest first.
    let mut streams = VecDeque::<Weak<TcpStream>>::new();
    while !shared.closed.load(SeqCst) {
        let Ok((stream, _)) = shared.socket.accept() else {
            thread::sleep(ACCEPT_BACKOFF);
            continue;
        };
        streams.retain(|stream| stream.strong_count() > 0);
        for old in streams.iter().rev().skip(MAX_CONNECTIONS - 1).filter_map(Weak::upgrade) {
            _ = old.shutdown(Shutdown::Both);
        }
        if streams.len() < MAX_THREADS {
            let stream = Arc::new(stream);
            streams.push_back(Arc::downgrade(&stream));
            // Either failure closes the connection, which is all that could be done about it.
            _ = thread::Builder::new().name("scrape".into()).spawn(move || _ = serve(&stream));
        }
    }
}

fn serve(mut stream: &TcpStream) -> io::Result<()> {
    stream.set_read_timeout(Some(IO_TIMEOUT))?;
    stream.set_write_timeout(Some(IO_TIMEOUT))?;
    let request = read_request(stream)?;
    let (status, body) = match &request {
        None => ("400 Bad Request", "this is not an HTTP request, or it is too long\n".into()),
        Some((method, _)) if method != "GET" && method != "HEAD" => {
            ("405 Method Not Allowed", "use GET\n".into())
        }
        Some((_, path)) if path.split('?').next() != Some("/metrics") => {
            ("404 Not Found", "the metrics are at /metrics\n".into())
        }
        Some(_) => match reading::read() {
            Ok(reading) => ("200 OK", metrics::encode(reading)),
            Err(error) => ("503 Service Unavailable", format!("{error}\n")),
        },
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    let bodiless = request.is_some_and(|(method, _)| method == "HEAD");
    stream.write_all((if bodiless { head } else { head + &body }).as_bytes())?;
    // To close with input unread would reset the connection, and could lose the answer.
    stream.shutdown(Shutdown::Write)?;
    io::copy(&mut stream.take(MAX_REQUEST as u64), &mut io::sink()).map(drop)
}

/// The method and the path, if the input is an HTTP request.
fn read_request(mut stream: &TcpStream) -> io::Result<Option<(String, String)>> {
    let (mut buffer, mut filled) = (vec![0; MAX_REQUEST], 0);
    loop {
        match stream.read(&mut buffer[filled..]) {
            Ok(0) => return Ok(None),
            Ok(more) => filled += more,
            // A read with a timeout is not restarted after a signal, such as the one to reload.
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => continue,
            Err(cause) => return Err(cause),
        }
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..filled]) {
            Ok(httparse::Status::Partial) => {}
            Ok(_) => return Ok(request.method.map(Into::into).zip(request.path.map(Into::into))),
            Err(_) => return Ok(None),
        }
    }
}
