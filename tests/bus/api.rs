//! What the compiler lets users do with the public types, which no later release may take away.

use std::fmt::Debug;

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
