//! A bank with two databases. A transfer changes both and enqueues a receipt, in one transaction.

pub mod api;
pub mod east;
pub mod teller;
pub mod west;
