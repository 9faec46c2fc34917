//! The commands that send and receive messages. Bodies pass through standard input and output
//! unchanged.

mod drained;
mod environment;
mod input;
mod listen;
mod post;
pub mod retained;
mod serve;
mod signals;

use std::io;
use std::time::{Duration, Instant};

use clap::{Args, Subcommand};
use ringbus::{Builder, Endpoint, Error, ErrorKind, Outcome, Piece, Result};
use serde_json::json;

pub use self::drained::Run;
use self::input::read_body;
pub use self::input::{Attributes, send_input};
pub use self::signals::{stop_on_signal, stop_signals};
use crate::exit;
use crate::json::message_line;

const RETRY_DELAY: Duration = Duration::from_millis(50);

/// How long a managed service waits for a new supervisor, if the one that started it has died.
pub const SUPERVISOR_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Offer a service: an echo, or a command that is run once for each request
    Serve(serve::Serve),
    /// Call a service with standard input, and print its reply
    Call(Call),
    /// Post standard input as one event
    Post(post::Post),
    /// Print the body of each event, and a newline
    Listen(listen::Listen),
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Serve(serve) => serve.run(),
            Self::Call(call) => call.run(),
            Self::Post(post) => post.run(),
            Self::Listen(listen) => listen.run(),
        }
    }
}

#[derive(Debug, Args)]
pub struct Call {
    /// The service
    name: String,
    /// Give up after this long, such as 500ms or 2s
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// First wait up to this long for the supervisor and the service to be started
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration)]
    wait: Option<Duration>,
    #[command(flatten)]
    attributes: Attributes,
    /// Print the whole reply, or failure, as a JSON object with its headers, label, code and body
    #[arg(long)]
    json: bool,
}

impl Call {
    fn run(self) -> Result<()> {
        self.attributes.check()?;
        let (began, wait) = (Instant::now(), self.wait.unwrap_or_default());
        let endpoint = connect("ringbus call", wait, self.timeout)?;
        if self.wait.is_some() {
            endpoint.wait_for_service(&self.name, wait.saturating_sub(began.elapsed()))?;
        }
        let body = read_body(io::stdin(), endpoint.max_message())?;
        loop {
            match self.print_reply(&endpoint, &body) {
                // A bridge offers what it imports before any other host exports it.
                Err(error)
                    if (error.kind(), error.outcome())
                        == (ErrorKind::NoService, Outcome::NotStarted)
                        && began.elapsed() < wait =>
                {
                    std::thread::sleep(RETRY_DELAY);
                }
                result => return result,
            }
        }
    }

    fn print_reply(&self, endpoint: &Endpoint, body: &[u8]) -> Result<()> {
        let request = self.attributes.message(body, self.timeout);
        if self.json {
            let outcome = endpoint.call(&self.name, request);
            if let Some(reply) = outcome.as_ref().map_or_else(Error::reply, Some) {
                exit::print(message_line(json!({"reason": reply.reason()}), reply.body()))?;
            }
            return outcome.map(drop);
        }
        let mut reply = endpoint.stream(&self.name, request)?;
        loop {
            match reply.receive() {
                Ok(Piece::Data(piece)) if exit::print(&piece)? => {}
                Ok(_) => return Ok(()),
                Err(error) => {
                    error.reply().map(|failure| exit::print(failure.body())).transpose()?;
                    return Err(error);
                }
            }
        }
    }
}

pub fn connect(name: &str, wait: Duration, timeout: Option<Duration>) -> Result<Endpoint> {
    let builder = Builder::new().name(name).wait_for_supervisor(wait);
    timeout.into_iter().fold(builder, Builder::answer_timeout).connect()
}
