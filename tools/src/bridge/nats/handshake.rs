//! Opens a connection: TCP, TLS in either order with the server's `INFO`, and the login.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use ringbus::{Error, ErrorKind, Result};
use serde_json::json;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use super::connection::{Connection, quote};
use super::credentials::Credentials;
use super::protocol::{self, Info, ServerOp};
use super::socket::{self, Stream};
use super::tls;
use crate::bridge::options::Options;
use crate::bridge::servers::Server;

/// For each address of a server.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A server that sends no `INFO` in this time may have `handshake_first`, and be waiting for TLS.
/// By default it waits for two seconds.
const INFO_WAIT: Duration = Duration::from_millis(300);
/// The unsent bytes that the kernel may hold. With few, writes follow the progress of the link.
const MAX_UNSENT: u32 = 32 << 10;

/// An error is `Denied` or `Invalid` if trying again will not help, and otherwise `NoService`.
pub async fn connect(options: &Options, server: &Server) -> Result<Arc<Connection>> {
    let credentials = options.credentials.as_deref().map(Credentials::read).transpose()?;
    let handshake = Handshake { options, server, credentials };
    let addresses = timeout(HANDSHAKE_TIMEOUT, lookup_host((server.host(), server.port()))).await;
    let addresses = addresses.map_err(|_| unavailable("looking up its name timed out"))?;
    let mut error = unavailable("its name has no address");
    for address in addresses.map_err(unavailable)? {
        error = match timeout(HANDSHAKE_TIMEOUT, handshake.run(address)).await {
            Ok(Ok(connection)) => return Ok(connection),
            Ok(Err(error)) if error.kind() != ErrorKind::NoService => return Err(error),
            Ok(Err(error)) => error,
            Err(_) => unavailable("the handshake timed out"),
        };
    }
    Err(error)
}

struct Handshake<'a> {
    options: &'a Options,
    server: &'a Server,
    credentials: Option<Credentials>,
}

impl Handshake<'_> {
    async fn run(&self, address: SocketAddr) -> Result<Arc<Connection>> {
        let (mut stream, mut info) = self.open(address).await?;
        let mut connect = json!({
            "name": "ringbus bridge", "lang": "rust", "version": env!("CARGO_PKG_VERSION"),
            "protocol": 1, "verbose": false, "headers": true, "no_responders": true,
        });
        self.server.log_in(&mut connect);
        if let Some(credentials) = &self.credentials {
            credentials.log_in(&mut connect, &info.nonce)?;
        }
        send(&mut stream, &format!("CONNECT {connect}\r\nPING\r\n")).await?;
        let mut input = BytesMut::new();
        loop {
            match next(&mut stream, &mut input).await? {
                ServerOp::Pong => break,
                ServerOp::Ping => send(&mut stream, "PONG\r\n").await?,
                ServerOp::Info(newer) => info = newer,
                ServerOp::Error(text) => return Err(refusal(&text)),
                ServerOp::Ok | ServerOp::Message(..) => {}
            }
        }
        if info.lame_duck {
            return Err(unavailable("it is in lame duck mode"));
        }
        let connection = Connection::new(info.max_payload);
        tokio::spawn(socket::run(connection.clone(), stream, input));
        Ok(connection)
    }

    /// Returns the stream, encrypted if either side requires it. Nothing secret has been sent yet.
    async fn open(&self, address: SocketAddr) -> Result<(Box<dyn Stream>, Info)> {
        let requires_tls = self.server.requires_tls || self.options.has_tls_setting();
        let mut socket = dial(address).await?;
        if requires_tls {
            if timeout(INFO_WAIT, socket.peek(&mut [0])).await.is_err() {
                match self.tls(socket).await {
                    Ok(stream) => return with_info(stream).await,
                    // Its `INFO` was only late.
                    Err(failure) if failure.is_plain_text => socket = dial(address).await?,
                    Err(failure) => return Err(failure.error),
                }
            }
        } else if matches!(socket.peek(&mut [0]).await, Ok(0)) {
            // A server with `handshake_first` hangs up in silence on a client that waits.
            return with_info(self.tls(dial(address).await?).await.map_err(|failure| {
                unavailable(format!("it sent no greeting, and {}", failure.error.message()))
            })?)
            .await;
        }
        let info = read_info(&mut socket).await?;
        if !requires_tls && !info.tls_required {
            return Ok((Box::new(socket), info));
        }
        if !info.tls_required && !info.tls_available {
            let message = "a tls:// URL or a `tls_` setting requires TLS of every server, \
                           and this one does not offer it";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok((self.tls(socket).await.map_err(|failure| failure.error)?, info))
    }

    async fn tls(&self, socket: TcpStream) -> Result<Box<dyn Stream>, tls::Failure> {
        Ok(Box::new(tls::handshake(self.options, self.server.host(), socket).await?))
    }
}

async fn dial(address: SocketAddr) -> Result<TcpStream> {
    let socket = TcpStream::connect(address).await.map_err(unavailable)?;
    socket.set_nodelay(true).map_err(unavailable)?;
    // Some sandboxes lack the option. Only very slow links need it.
    _ = SockRef::from(&socket).set_tcp_notsent_lowat(MAX_UNSENT);
    Ok(socket)
}

async fn with_info(mut stream: Box<dyn Stream>) -> Result<(Box<dyn Stream>, Info)> {
    let info = read_info(&mut stream).await?;
    Ok((stream, info))
}

/// A server sends nothing more until it has been answered, unless it is about to hang up.
async fn read_info(stream: &mut (impl AsyncRead + Unpin)) -> Result<Info> {
    let mut input = BytesMut::new();
    let first = next(stream, &mut input).await?;
    match (first, protocol::parse(&mut input)) {
        (ServerOp::Error(text), _) | (_, Ok(Some(ServerOp::Error(text)))) => Err(refusal(&text)),
        (ServerOp::Info(info), _) => Ok(info),
        _ => Err(unavailable("it did not start with INFO")),
    }
}

async fn next(stream: &mut (impl AsyncRead + Unpin), input: &mut BytesMut) -> Result<ServerOp> {
    loop {
        if let Some(op) = protocol::parse(input).map_err(unavailable)? {
            return Ok(op);
        }
        if stream.read_buf(input).await.map_err(read_error)? == 0 {
            return Err(read_error(io::ErrorKind::UnexpectedEof.into()));
        }
    }
}

async fn send(stream: &mut Box<dyn Stream>, text: &str) -> Result<()> {
    stream.write_all(text.as_bytes()).await.map_err(unavailable)?;
    stream.flush().await.map_err(unavailable)
}

fn read_error(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::UnexpectedEof => unavailable("it closed the connection"),
        _ => unavailable(cause),
    }
}

fn refusal(text: &str) -> Error {
    if text.eq_ignore_ascii_case("authorization violation") {
        return Error::new(ErrorKind::Denied, "authorization violation");
    }
    unavailable(quote(text))
}

fn unavailable(cause: impl ToString) -> Error {
    Error::new(ErrorKind::NoService, cause.to_string())
}
