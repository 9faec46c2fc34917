//! x
/// x
#[derive(Clone)]
pub struct Reply;
/// x
#[derive(Clone)]
pub struct Delivery;
