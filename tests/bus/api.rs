//! What the compiler lets users do with the public types, which no later release may take away.

use std::fmt::Debug;
use std::time::Duration;

use ringbus::{
    Admin, Body, Buffer, Builder, Endpoint, Error, Message, Notice, Reply, Stopper, Token, Workers,
    supervisor, tokio,
};

fn movable<T: Send + Debug>() {}
fn shareable<T: Send + Sync + Debug>() {}
fn plain<T: Send + Sync + Debug + Clone + 'static>() {}

const _: () = {
    _ = [movable::<Endpoint>, movable::<Admin>, movable::<supervisor::Supervisor>];
    _ = [shareable::<Token>, shareable::<Buffer>, shareable::<Workers>, shareable::<Message<'_>>];
    _ = [shareable::<tokio::Request>, shareable::<tokio::Stream>, shareable::<tokio::Subscription>];
    _ = [plain::<Error>, plain::<Body>, plain::<Reply>, plain::<Notice>, plain::<Builder>];
    _ = [plain::<Stopper>, plain::<tokio::Endpoint>, plain::<supervisor::Handle>];
};

/// Tasks that use an endpoint can be spawned on a runtime of several threads.
const _: fn(tokio::Endpoint, tokio::Request, tokio::Queue) = |endpoint, request, queue| {
    fn spawnable(_: impl Future<Output = ringbus::Result<()>> + Send + 'static) {}
    spawnable(async move {
        let time = Duration::ZERO;
        endpoint.call_timeout("a", "", time).await?;
        endpoint.call_typed::<u8, u8>("a", &0).await?;
        endpoint.send("a", endpoint.borrow("a", 0).await?).await?;
        endpoint.stream("a", "").await?.finish().await?;
        endpoint.converse("a", "").await?.finish().await?;
        endpoint.post("a", "").await?;
        endpoint.subscribe("a").await?.receive().await?;
        endpoint.advertise_typed("a", async |number: u8| Ok(number)).await?;
        endpoint.wait_for_service("a", time).await?;
        endpoint.flush(time).await?;
        queue.enqueue("").await?;
        request.send(Message::default()).await?;
        request.receive().await?;
        endpoint.run().await
    });
};
