//! A connection as it is handed to another process: a record, descriptors, and pending bytes.
//!
//! Packing takes nothing away, so the sender can carry on if the handover fails.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::connection::{Connection, Stage};
use super::dial::{Attempt, Dial};
use super::flow::{Flow, Held};
use super::pipes::Pipe;
use super::relay::{Failure, Relay};
use crate::routing::{Backend, Lease, Route, Ticket};
use crate::sys::Socket;

/// Two sockets and two pipes.
pub(crate) const MAX_DESCRIPTORS: usize = 6;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    /// A place in the list of services that the sender offered.
    pub service: usize,
    client: SocketAddr,
    age_ms: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    kept_on: Option<String>,
    stage: StageRecord,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum StageRecord {
    Header {
        held: usize,
    },
    Connecting {
        up: FlowRecord,
        tried: Vec<String>,
        attempt: Option<AttemptRecord>,
    },
    Relaying {
        backend: String,
        up: FlowRecord,
        down: FlowRecord,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        failure: Option<Failure>,
        #[serde(default, skip_serializing_if = "is_default")]
        failed_after_fin: bool,
    },
}

#[derive(Debug, Serialize, Deserialize)]
struct AttemptRecord {
    backend: String,
    addresses: Vec<SocketAddr>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct FlowRecord {
    delivered: u64,
    #[serde(skip_serializing_if = "is_default")]
    ended: bool,
    #[serde(skip_serializing_if = "is_default")]
    held: usize,
    #[serde(skip_serializing_if = "is_default")]
    preamble: u8,
    #[serde(skip_serializing_if = "is_default")]
    piped: usize,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// What travels beside a batch of records, in their order.
#[derive(Default)]
pub(crate) struct Packer<'a> {
    pub descriptors: Vec<BorrowedFd<'a>>,
    pub bytes: Vec<u8>,
}

impl<'a> Packer<'a> {
    pub(crate) fn pack(&mut self, connection: &'a Connection, service: usize, now: Instant) -> Record {
        self.descriptors.extend(connection.sockets().map(AsFd::as_fd));
        let stage = match &connection.stage {
            Stage::Header { bytes, .. } => StageRecord::Header { held: self.bytes(bytes) },
            Stage::Dial(dial) => StageRecord::Connecting {
                up: self.flow(&dial.first, &connection.client),
                tried: dial.tried.iter().map(|backend| backend.name.clone()).collect(),
                attempt: dial.attempt.as_ref().filter(|attempt| attempt.socket.is_some()).map(|attempt| {
                    AttemptRecord { backend: attempt.lease.name.clone(), addresses: attempt.remaining().to_vec() }
                }),
            },
            Stage::Relay(relay) => StageRecord::Relaying {
                backend: relay.lease.name.clone(),
                up: self.flow(&relay.up, &connection.client),
                down: self.flow(&relay.down, &relay.backend),
                failure: relay.failure,
                failed_after_fin: relay.failed_after_fin,
            },
        };
        Record {
            service,
            client: connection.ticket.client,
            age_ms: now.duration_since(connection.opened).as_millis() as u64,
            kept_on: connection.ticket.kept_on().map(|backend| backend.name.clone()),
            stage,
        }
    }

    fn flow(&mut self, flow: &'a Flow, from: &Socket) -> FlowRecord {
        flow.gather.lift(from);
        let (held, piped) = match &flow.held {
            Held::Nothing => (0, 0),
            Held::Bytes { bytes, sent } => (self.bytes(&bytes[*sent..]), 0),
            Held::Piped { pipe, length } => {
                self.descriptors.extend([pipe.read.as_fd(), pipe.write.as_fd()]);
                (0, *length)
            }
        };
        FlowRecord { delivered: flow.delivered, ended: flow.ended, held, preamble: flow.preamble, piped }
    }

    fn bytes(&mut self, bytes: &[u8]) -> usize {
        self.bytes.extend_from_slice(bytes);
        bytes.len()
    }
}

pub(crate) struct Unpacker<'a> {
    pub descriptors: std::vec::IntoIter<OwnedFd>,
    pub bytes: &'a [u8],
}

impl Unpacker<'_> {
    /// `backend` finds a backend of the record's service by name, whether or not `route` still has it.
    pub(crate) fn unpack(
        &mut self,
        record: Record,
        route: &Arc<Route>,
        mut backend: impl FnMut(&str) -> Arc<Backend>,
        now: Instant,
    ) -> io::Result<Box<Connection>> {
        let client = Socket::new(self.descriptor()?);
        let stage = match record.stage {
            StageRecord::Header { held } => Stage::Header { route: Arc::clone(route), bytes: self.bytes(held)? },
            StageRecord::Connecting { up, tried, attempt } => {
                let attempt = match attempt {
                    Some(attempt) if attempt.addresses.is_empty() => {
                        return Err(malformed("an attempt has no address"));
                    }
                    Some(attempt) => {
                        let (lease, socket) = (Lease::new(&backend(&attempt.backend)), Socket::new(self.descriptor()?));
                        Some(Attempt::new(lease, attempt.addresses.into(), Some(socket), now))
                    }
                    None => None,
                };
                let mut dial = Dial::new(Arc::clone(route), self.flow(&up)?, now);
                (dial.tried, dial.attempt) = (tried.iter().map(|name| backend(name)).collect(), attempt);
                Stage::Dial(dial)
            }
            StageRecord::Relaying { backend: name, up, down, failure, failed_after_fin } => {
                let (lease, socket) = (Lease::new(&backend(&name)), Socket::new(self.descriptor()?));
                let mut relay = Relay::new(socket, lease, self.flow(&up)?, &route.config.timeouts, now);
                (relay.down, relay.failure, relay.failed_after_fin) = (self.flow(&down)?, failure, failed_after_fin);
                Stage::Relay(relay)
            }
        };
        let mut ticket = Ticket::new(&route.service, record.client);
        if let Some(name) = &record.kept_on {
            route.enroll(&mut ticket, Some(&backend(name)), now);
        }
        let opened = now.checked_sub(Duration::from_millis(record.age_ms)).unwrap_or(now);
        Ok(Box::new(Connection { client, ticket, opened, stage, shared: true }))
    }

    /// Fails if anything is left over, which would mean that records and descriptors are out of step.
    pub(crate) fn finish(self) -> io::Result<()> {
        let whole = self.descriptors.len() == 0 && self.bytes.is_empty();
        whole.then_some(()).ok_or_else(|| malformed("descriptors or bytes belong to no connection"))
    }

    fn flow(&mut self, record: &FlowRecord) -> io::Result<Flow> {
        if record.delivered >= 1 << 62 || record.held > 0 && record.piped > 0 {
            return Err(malformed("a flow's counts are impossible"));
        }
        let mut flow = Flow::holding(self.bytes(record.held)?, record.preamble);
        (flow.delivered, flow.ended) = (record.delivered, record.ended);
        if record.piped > 0 {
            flow.held = Held::Piped { pipe: Pipe::new(self.descriptor()?, self.descriptor()?), length: record.piped };
        }
        Ok(flow)
    }

    fn descriptor(&mut self) -> io::Result<OwnedFd> {
        self.descriptors.next().ok_or_else(|| malformed("a descriptor is missing"))
    }

    fn bytes(&mut self, count: usize) -> io::Result<Vec<u8>> {
        self.bytes.split_off(..count).map(<[u8]>::to_vec).ok_or_else(|| malformed("pending bytes are missing"))
    }
}

fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}
