//! The caller's side of `<ringbus.h>`: plain bytes, streams and the pollable descriptor.

use std::cell::RefCell;
use std::ffi::{c_char, c_int, c_long};
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::time::Duration;

use ringbus::{Body, ErrorKind, Message, Piece};

use crate::abi::*;
use crate::args::{Memory, Out, Text, allow};
use crate::calls;
use crate::error::{entry, fault, require};
use crate::outcome::{answer, unsent};
use crate::server::{frame, schedule};
use crate::session;
use crate::session::descriptors::{self, Open, Reader};
use crate::thread_headers;
use crate::typed::Outgoing;

#[unsafe(no_mangle)]
extern "C" fn ringbus_call(
    service: Text<'_>,
    request: Memory<'_>,
    len: c_long,
    reply: Memory<'_>,
    size: c_long,
    true_len: Out<c_long>,
    flags: c_long,
) -> c_int {
    entry(-1, || {
        allow(flags, WAITING | TPNOTRAN)?;
        let request = Message::new(request.bytes(len as usize)?);
        reply.check(size as usize).and(true_len.check())?;
        let (service, request) = (service.service()?, request.headers(&thread_headers::take()));
        let (answer, verdict) = calls::call(service, request, flags)?;
        reply.fill(size as usize, answer.body())?;
        true_len.set(answer.body().len() as c_long);
        verdict.map(|()| 0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_open(
    service: Text<'_>,
    data: *mut c_char,
    len: c_long,
    flags: c_long,
) -> c_int {
    entry(-1, || {
        allow(flags, WAITING | TPNOTRAN)?;
        let (service, request) = (service.service()?, Outgoing::of(data, len)?);
        let session = session::attached()?;
        let (wait, endpoint) = (session.exchange(flags)?, &session.endpoint);
        let request = session.request(request.message(), flags);
        let stream = match wait.blocks {
            true => endpoint.try_stream_for(service, request, wait.timeout),
            false => endpoint.try_stream(service, request),
        };
        let stream = stream.map_err(unsent)?.into_owned(endpoint)?;
        let reader = Reader(RefCell::new((Some(stream), Body::default(), 0)));
        Ok(session.descriptors.add(Open::Stream(Rc::new(reader)), session.joined(flags)))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_read(cd: c_int, buffer: Memory<'_>, size: c_long, flags: c_long) -> c_long {
    entry(-1, || {
        allow(flags, WAITING)?;
        require(size > 0, TPEINVAL, "the size must be positive")
            .and(buffer.check(size as usize))?;
        let session = session::attached()?;
        let Open::Stream(reader) = session.descriptors.get(cd)? else {
            return Err(descriptors::bad());
        };
        let in_use = |_| fault(TPEPROTO, "the stream is in use by the call that ran this handler");
        let (stream, piece, read) = &mut *reader.0.try_borrow_mut().map_err(in_use)?;
        let wait = session.exchange(flags)?;
        while *read == piece.len() {
            match stream.as_mut().ok_or_else(descriptors::bad)?.receive_timeout(wait.limit()) {
                Ok(Some(Piece::Data(next))) => {
                    thread_headers::note(&next);
                    (*piece, *read) = (next, 0);
                }
                Ok(None) => return Err(wait.in_vain()),
                Err(error) if error.kind() == ErrorKind::Interrupted => return Err(error.into()),
                Ok(Some(Piece::End)) | Err(_) => {
                    session.descriptors.remove(cd);
                    let outcome = stream.take().ok_or_else(descriptors::bad)?.finish();
                    return answer(outcome)?.1.map(|()| 0);
                }
            }
        }
        let count = buffer.fill(size as usize, &piece[*read..])?;
        *read += count;
        Ok(count as c_long)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_descriptor() -> c_int {
    entry(-1, || Ok(session::attached()?.endpoint.descriptor()?.as_raw_fd()))
}

#[unsafe(no_mangle)]
extern "C" fn ringbus_dispatch() -> c_int {
    entry(-1, || {
        let session = session::attached()?;
        if session.server.is_some() {
            return schedule::wait(&session, Duration::ZERO).map(|_| 0);
        }
        require(!frame::is_in_callback(), TPEPROTO, "a handler cannot dispatch")?;
        session.endpoint.try_turn()?;
        Ok(0)
    })
}
