//! `ud32` and `ud`, which read buffers as text, and call the services that those name.

use std::io::{self, BufRead, Write};
use std::rc::Rc;
use std::time::Duration;

use lexopt::{Arg, Parser, ValueExt};
use ringbus::Message;
use ringbus_fielded::table::{Names, Table};
use ringbus_fielded::{Buffer, Dialect, Error, Merge, View, text};
use ringbus_transactions::Transaction;

use super::command::{Failure, Result, complain};
use crate::client::named;
use crate::session::{self, Session};

pub const USAGE: &str = "[-p] [-r] [-n] [-u {n | u | j}] [-e ERRORS] [-s SECONDS] [-b SECONDS] \
                         [-d SECONDS] [-t SECONDS] [-S BYTES] [-U USER] [-C CLIENT]";

/// What a reply does to the buffer from which the next request starts.
#[derive(Default, Clone, Copy)]
enum Carry {
    #[default]
    Reply,
    Nothing,
    Merged(Merge),
}

#[derive(Default)]
struct Options {
    is_quiet: bool,
    is_one_way: bool,
    carry: Carry,
    max_errors: usize,
    pause: Duration,
    timeout: Option<Duration>,
    /// The timeout of each request's transaction, if it is to have one.
    transaction: Option<Duration>,
    capacity: usize,
    user: String,
    client: String,
}

fn options(arguments: &mut Parser) -> Result<Options> {
    let mut options = Options { max_errors: 25, ..Options::default() };
    let seconds = |arguments: &mut Parser| arguments.value()?.parse().map(Duration::from_secs);
    while let Some(argument) = arguments.next()? {
        match argument {
            Arg::Short('p') => options.is_quiet = true,
            Arg::Short('r') => options.is_one_way = true,
            Arg::Short('n') => options.carry = Carry::Nothing,
            Arg::Short('u') => {
                options.carry = match &*arguments.value()?.string()? {
                    "n" => Carry::Nothing,
                    "u" => Carry::Merged(Merge::Update),
                    "j" => Carry::Merged(Merge::OuterJoin),
                    _ => return Err(Failure::Usage("-u takes n, u or j".into())),
                }
            }
            Arg::Short('e') => options.max_errors = arguments.value()?.parse()?,
            Arg::Short('s') => options.pause = seconds(arguments)?,
            Arg::Short('b' | 'd') => options.timeout = Some(seconds(arguments)?),
            Arg::Short('S') => options.capacity = arguments.value()?.parse()?,
            Arg::Short('U') => options.user = arguments.value()?.string()?,
            Arg::Short('C') => options.client = arguments.value()?.string()?,
            Arg::Short('t') => {
                let timeout = seconds(arguments)?;
                options.transaction = Some(if timeout.is_zero() { Duration::MAX } else { timeout });
            }
            other => return Err(other.unexpected().into()),
        }
    }
    if options.is_one_way && options.transaction.is_some() {
        return Err(Failure::Usage(
            "a request in a transaction needs a reply: drop -r or -t".into(),
        ));
    }
    Ok(options)
}

struct Driver {
    options: Options,
    names: Names,
    /// Why some names may be missing.
    table_error: Option<Error>,
    session: Rc<Session>,
    buffer: Buffer,
    /// How many lines have been read.
    line: usize,
}

impl Driver {
    /// Reads the next packet into the buffer, and gives false at the end of the input. After an
    /// error the rest of the packet has been skipped.
    fn read(&mut self, lines: &mut impl Iterator<Item = io::Result<Vec<u8>>>) -> Result<bool> {
        let mut lines = lines.inspect(|_| self.line += 1);
        let mut first = None;
        while first.is_none() {
            let Some(line) = lines.next().transpose()? else { return Ok(false) };
            match text::trim_line(&line).trim_ascii_end() {
                [] | [b'#', ..] => {}
                b"n" => self.buffer.clear(),
                _ => first = Some(Ok(line)),
            }
        }
        let mut reader = text::Reader::new(&mut self.buffer, &self.names);
        let (mut error, mut skipped, mut was_indented) = (None, 0, false);
        for line in first.into_iter().chain(lines) {
            let line = line?;
            let is_empty = line.trim_ascii().is_empty();
            let has_ended = match error {
                None => reader.line(&line).unwrap_or_else(|found| {
                    error = Some(found);
                    is_empty && !was_indented
                }),
                Some(_) => {
                    skipped += 1;
                    is_empty && !was_indented
                }
            };
            // The empty line after a nested buffer ends only that.
            was_indented = line.starts_with(b"\t");
            if has_ended {
                break;
            }
        }
        error.map_or_else(|| reader.finish(), Err).map(|()| true).map_err(|error| {
            let why = self.table_error.as_ref().filter(|_| matches!(error, Error::BadName(_)));
            let why = why.map(|why| format!("; {why}")).unwrap_or_default();
            format!("line {}: {error}{why}", self.line - skipped).into()
        })
    }

    fn print(&self, title: &str, number: usize, view: View<'_>) -> io::Result<()> {
        if self.options.is_quiet {
            return Ok(());
        }
        let mut out = io::stdout().lock();
        writeln!(out, "{title} pkt({number}) is :")?;
        out.write_all(&text::print(view, &self.names))
    }

    /// Has the call's transaction, if there is one, commit only after a success.
    fn transact(&mut self, number: usize) -> Result {
        let begin = |timeout| Transaction::begin_owned(&self.session.endpoint, timeout);
        let transaction = self.options.transaction.map(begin).transpose()?;
        self.call(number)?;
        Ok(transaction.map_or(Ok(()), Transaction::commit).map_err(ringbus::Error::from)?)
    }

    /// Sends the buffer, and leaves in it what the next request starts from.
    fn call(&mut self, number: usize) -> Result {
        let field = self.names.id("SRVCNM");
        // The packet's own service replaces the one that the last reply has left.
        while let Some(id) = field.filter(|&id| self.buffer.view().count(id) > 1) {
            self.buffer.remove(id, 0)?;
        }
        let (request, endpoint) = (self.buffer.view(), &self.session.endpoint);
        let service = field.and_then(|id| request.get(id, 0)?.as_str());
        let service =
            service.ok_or(format!("packet {number} has no SRVCNM to name its service"))?;
        self.print("SENT", number, request)?;
        let message = Message::new(request.as_bytes()).label(request.dialect().label());
        let timeout = self.options.transaction.or(self.options.timeout).filter(|it| !it.is_zero());
        let timeout = timeout.unwrap_or(Duration::from_secs(session::timeout().into()));
        if self.options.is_one_way {
            endpoint.send_timeout(service, message, timeout)?;
            self.buffer.clear();
            return Ok(());
        }
        let (reply, verdict) = match endpoint.call_or_cancel(service, message, timeout) {
            Ok(reply) => (reply.ok_or(format!("{service} has not replied in time"))?, Ok(())),
            Err(error) => (error.reply().cloned().ok_or(error.to_string())?, Err(error.into())),
        };
        let body = reply.body();
        let reply = match body.label() {
            "" if body.is_empty() => View::empty(request.dialect()),
            label if label == request.dialect().label() => View::parse(body)?,
            label => return Err(format!("{service} has replied with the type {label:?}").into()),
        };
        self.print("RTN", number, reply)?;
        match self.options.carry {
            Carry::Reply => self.buffer.copy_from(reply)?,
            Carry::Nothing => self.buffer.clear(),
            Carry::Merged(how) => self.buffer.merge(reply, how)?,
        }
        verdict
    }
}

pub fn run(dialect: Dialect, arguments: &mut Parser) -> Result {
    let options = options(arguments)?;
    let (mut names, table_error) = Names::from_environment(dialect);
    names.add(&Table::system(dialect));
    let builder = named(options.user.as_bytes(), options.client.as_bytes());
    let session = session::attach(&builder, None).map_err(|fault| fault.cause().to_owned())?;
    let buffer = Buffer::with_capacity(dialect, options.capacity);
    let mut driver = Driver { options, names, table_error, session, buffer, line: 0 };
    let (mut lines, mut errors) = (io::stdin().lock().split(b'\n'), 0);
    for number in 1.. {
        let outcome = match driver.read(&mut lines) {
            Ok(false) => break,
            Ok(true) => {
                std::thread::sleep(if number > 1 { driver.options.pause } else { Duration::ZERO });
                driver.transact(number)
            }
            Err(failure) => Err(failure),
        };
        if let Err(Failure::Failed(cause) | Failure::Usage(cause)) = outcome {
            complain(cause);
            driver.buffer.clear();
            errors += 1;
            if errors >= driver.options.max_errors {
                break;
            }
        }
    }
    // Delivers what was sent one way.
    drop(driver);
    session::detach();
    if errors == 0 { Ok(()) } else { Err(format!("{errors} of the packets failed").into()) }
}
