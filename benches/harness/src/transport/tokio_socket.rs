//! tokio's `UnixStream`. Calls in flight share one connection and one task, which is faster than
//! a connection for each, since one read and one write at the server then answer many.

use anyhow::Result;
use ringbus_ipc::clock;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use super::socket::READ_AHEAD;
use super::{SOCKET_TOKIO, Transport, runtime};
use crate::body::{Bodies, SMALL, check};
use crate::worker::Worker;

pub struct Socket;

impl Transport for Socket {
    fn name(&self) -> &'static str {
        SOCKET_TOKIO
    }

    fn serve(&self, worker: Worker) -> Result<()> {
        runtime()?.block_on(async {
            let listener = UnixListener::bind(worker.socket())?;
            worker.ready()?;
            let (mut stream, _) = listener.accept().await?;
            let mut buffer = vec![0; READ_AHEAD];
            while let len @ 1.. = stream.read(&mut buffer).await? {
                stream.write_all(&buffer[..len]).await?;
            }
            Ok(())
        })
    }

    fn drive(&self, worker: Worker) -> Result<()> {
        let runtime = runtime()?;
        let mut stream = BufReader::new(runtime.block_on(UnixStream::connect(worker.socket()))?);
        let in_flight = worker.job().in_flight() as u64;
        let (mut requests, mut replies) = (Bodies::new(SMALL), Bodies::new(SMALL));
        worker.counted(|end| {
            runtime.block_on(async {
                let (mut begun, mut finished, mut reply) = (0, 0, [0; SMALL]);
                loop {
                    while begun - finished < in_flight && (begun == 0 || clock::now() < end) {
                        stream.write_all(requests.next()).await?;
                        begun += 1;
                    }
                    if finished == begun {
                        return Ok(finished);
                    }
                    stream.read_exact(&mut reply).await?;
                    check(replies.next(), &reply)?;
                    finished += 1;
                }
            })
        })
    }
}
