//! ringbus, through its public API and with every setting at its default.

use std::any::Any;
use std::path::Path;

use anyhow::Result;
use ringbus::supervisor::{Policy, Supervisor};
use ringbus::{Builder, Endpoint};

use super::{RINGBUS, Transport};
use crate::body::{SMALL, check};
use crate::job::Load;
use crate::worker::{Pipeline, Stage};

/// The name of the service, and of the event.
pub const NAME: &str = "bench";

pub struct Bus;

pub fn builder(stage: &Stage) -> Builder {
    Builder::new().directory(stage.directory())
}

impl Transport for Bus {
    fn name(&self) -> &'static str {
        RINGBUS
    }

    fn broker(&self, directory: &Path) -> Result<Box<dyn Any>> {
        Ok(Box::new(Supervisor::bind(directory, Policy::default())?.spawn()?))
    }

    fn serve(&self, stage: Stage) -> Result<()> {
        let endpoint = builder(&stage).connect()?;
        let mut sink = stage.sink()?;
        match stage.job().load {
            Load::Events => {
                let subscription = endpoint.subscribe(NAME)?;
                stage.ready()?;
                loop {
                    sink.take(endpoint.receive(subscription)?.body());
                }
            }
            Load::OneWay => endpoint.advertise(NAME, move |request| {
                sink.take(request.body());
                Ok(())
            }),
            Load::Borrowed => {
                endpoint.advertise(NAME, |request| request.reply(&request.body()[..SMALL]))
            }
            _ => endpoint.advertise(NAME, |request| request.reply(request.body())),
        }?;
        stage.ready()?;
        Ok(endpoint.run()?)
    }

    fn drive(&self, stage: Stage) -> Result<()> {
        let (job, builder) = (stage.job(), builder(&stage));
        match job.load {
            Load::FirstCalls => stage.calls(|body| {
                let endpoint = builder.connect()?;
                call(&endpoint, body).map(|()| endpoint)
            }),
            Load::Clients(count) => {
                let clients = (0..count).map(|_| builder.connect());
                let clients = clients.collect::<Result<Vec<_>, _>>()?;
                stage.counted(|_| {
                    clients.iter().try_for_each(|client| call(client, &[0; SMALL]))?;
                    Ok(count as u64)
                })
            }
            _ => drive_one(stage, builder.connect()?),
        }
    }
}

fn drive_one(stage: Stage, endpoint: Endpoint) -> Result<()> {
    let job = stage.job();
    match job.load {
        Load::Borrowed => stage.calls(|head| {
            let mut buffer = endpoint.borrow(NAME, job.size)?;
            buffer[..head.len()].copy_from_slice(head);
            check(head, endpoint.call(NAME, buffer)?.body())
        }),
        Load::InFlight(_) => stage.pipeline(endpoint),
        Load::OneWay => stream(stage, &endpoint, |body| endpoint.send(NAME, body)),
        Load::Events => stream(stage, &endpoint, |body| endpoint.post(NAME, body).map(drop)),
        Load::Services(count) => stage.counted(|_| {
            for number in 0..count {
                endpoint.advertise(&format!("{NAME}.{number}"), |request| request.reply(b""))?;
            }
            Ok(count as u64)
        }),
        _ => stage.calls(|body| call(&endpoint, body)),
    }
}

#[inline]
fn call(endpoint: &Endpoint, body: &[u8]) -> Result<()> {
    check(body, endpoint.call(NAME, body)?.body())
}

fn stream(
    stage: Stage,
    endpoint: &Endpoint,
    send: impl Fn(&[u8]) -> ringbus::Result<()>,
) -> Result<()> {
    let batched = stage.job().batched;
    stage.stream(|bodies| {
        let send_all = || bodies.iter().try_for_each(|body| send(body));
        Ok(if batched { endpoint.batch(send_all) } else { send_all() }?)
    })
}

impl Pipeline for Endpoint {
    #[inline]
    fn begin(&mut self, body: &[u8]) -> Result<()> {
        Ok(Endpoint::begin(self, NAME, body).map(drop)?)
    }

    #[inline]
    fn finish(&mut self, mut read: impl FnMut(&[u8])) -> Result<()> {
        read(self.wait_any()?.1?.body());
        Ok(())
    }
}
