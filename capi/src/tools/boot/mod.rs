//! Tuxedo's commands for configuring and booting an application.

mod application;
pub mod control;
pub mod load;
pub mod qmadmin;
mod search;
pub mod tmadmin;
mod transactions;
mod translate;
mod ubb;
