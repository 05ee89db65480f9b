//! The workers: each accepts, admits, connects and relays on a single-threaded runtime of its own.

mod accept;
mod alarms;
mod command;
mod connection;
mod crew;
mod dial;
mod flow;
mod gather;
pub(crate) mod header;
mod pipes;
mod relay;
mod review;
pub(crate) mod transfer;
mod worker;

use std::os::fd::OwnedFd;
use std::sync::Arc;

use crate::routing::{Backend, Change, Route, Service};

pub(crate) use connection::Connection;
pub(crate) use crew::{Crew, Pause};
pub(crate) use review::ClientLoad;

pub(crate) type Batch = Vec<Box<Connection>>;

/// A listening socket, and the route of the connections it accepts.
#[derive(Clone)]
pub(crate) struct Listener {
    pub socket: Arc<OwnedFd>,
    pub route: Arc<Route>,
}

/// A backend went up or down.
pub(crate) struct HealthReport {
    pub service: Arc<Service>,
    pub backend: Arc<Backend>,
    pub change: Change,
}

pub(crate) type HealthReports = tokio::sync::mpsc::UnboundedSender<HealthReport>;
