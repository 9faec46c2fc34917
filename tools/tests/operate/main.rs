//! `ringbus up` and the operator's commands, with real processes.

mod clients;
mod control;
mod detached;
mod docs;
mod flow;
mod host;
mod inherited;
mod manual;
mod observe;
mod queues;
mod recording;
mod retained;
mod scripts;
mod servers;
mod services;
mod settings;
mod systemd;
mod transactions;
mod upgrades;
