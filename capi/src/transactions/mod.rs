//! The calls that begin and end transactions, in both of their forms, and a resource manager's
//! calls to join one.

pub mod demarcation;
mod registration;
mod tuxedo;
mod tx;
