//! The checked configuration: every value is in range and every default is filled in.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::placement;
/// A file may have no more in all its services than one placement may.
pub(crate) use crate::placement::MAX_POINTS;

pub(crate) const MAX_FILE_BYTES: usize = 16 << 20;

/// The name of a service that is alone in its file and has none.
pub(crate) const DEFAULT_SERVICE: &str = "default";

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Config {
    pub server: Server,
    pub log: Log,
    pub dns: Dns,
    pub services: Vec<Service>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Server {
    /// `None` means one for each CPU that the process may use.
    pub workers: Option<usize>,
    pub admin: Option<SocketAddr>,
    pub admin_token_file: Option<PathBuf>,
    pub control_socket: Option<PathBuf>,
    pub shutdown_grace: Duration,
}

impl Default for Server {
    fn default() -> Self {
        Self {
            workers: None,
            admin: None,
            admin_token_file: None,
            control_socket: None,
            shutdown_grace: Duration::from_secs(30),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Log {
    pub level: tracing::level_filters::LevelFilter,
    pub format: LogFormat,
    pub connections: bool,
}

impl Default for Log {
    fn default() -> Self {
        Self { level: tracing::level_filters::LevelFilter::INFO, format: LogFormat::Text, connections: false }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Dns {
    /// Empty means the system's.
    pub servers: Vec<SocketAddr>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Service {
    pub name: String,
    pub listen: Vec<SocketAddr>,
    pub failover: bool,
    pub drain_timeout: Option<Duration>,
    /// Local addresses to connect from, in turn. Each has its own range of ports.
    pub source_addresses: Vec<IpAddr>,
    /// Backends written out, in the file's order.
    pub backends: Vec<Backend>,
    /// Entries that DNS expands. Their backends follow the written ones.
    pub discoveries: Vec<Discovery>,
    pub ring: placement::Settings,
    pub affinity: Affinity,
    pub health: Health,
    pub timeouts: Timeouts,
    pub proxy_protocol: ProxyProtocol,
    pub limits: Limits,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Backend {
    pub name: String,
    pub address: Address,
    pub weight: u32,
    /// Only the `haproxy` scheme has ids.
    pub id: Option<u32>,
    pub state: State,
}

impl Backend {
    /// A draining backend keeps its points, since it still serves kept clients. Lookups pass over it.
    pub(crate) fn to_placement(&self) -> placement::Backend {
        let mut backend = placement::Backend::new(&self.name);
        backend.weight = self.weight;
        backend.id = self.id;
        backend.enabled = self.state != State::Disabled;
        backend
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Address {
    Ip(SocketAddr),
    Host { name: String, port: u16 },
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(f),
            Self::Host { name, port } => write!(f, "{name}:{port}"),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    Active,
    Draining,
    Disabled,
}

impl State {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Draining => "draining",
            Self::Disabled => "disabled",
        }
    }
}

/// `weight` and `state` apply to every backend found.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Discovery {
    pub source: Source,
    pub weight: u32,
    pub state: State,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Source {
    /// `discover = "name:port"`
    Addresses { name: String, port: u16 },
    /// `srv = "name"`
    Srv { name: String },
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Affinity {
    pub mode: Mode,
    pub hold: Duration,
    pub max_clients: u32,
    pub load_factor: Option<f64>,
}

impl Default for Affinity {
    fn default() -> Self {
        Self { mode: Mode::Ring, hold: Duration::from_secs(600), max_clients: 1_000_000, load_factor: None }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Mode {
    Ring,
    Keep,
    Evict,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Health {
    pub active: bool,
    pub interval: Duration,
    pub timeout: Duration,
    pub fall: u32,
    pub rise: u32,
    pub slow_start: Option<Duration>,
    pub port: Option<u16>,
    pub check: Check,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            active: true,
            interval: Duration::from_secs(2),
            timeout: Duration::from_secs(1),
            fall: 3,
            rise: 2,
            slow_start: None,
            port: None,
            check: Check::Connect,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Check {
    Connect,
    /// `send` is empty for a backend that speaks first. The reply must contain `expect`.
    Exchange {
        send: String,
        expect: String,
    },
    /// The status must be 2xx or 3xx.
    Http {
        path: String,
    },
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Timeouts {
    pub connect: Duration,
    pub idle: Option<Duration>,
    pub half_closed: Option<Duration>,
    pub proxy_header: Duration,
    /// The silence after which TCP keepalive starts to ask whether a peer is still there.
    pub keepalive: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            connect: Duration::from_secs(3),
            idle: None,
            half_closed: Some(Duration::from_secs(60)),
            proxy_header: Duration::from_secs(5),
            keepalive: Duration::from_secs(60),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct ProxyProtocol {
    pub accept_from: Vec<IpNet>,
    pub send: Option<ProxyVersion>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum ProxyVersion {
    V1,
    V2,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Limits {
    pub max_connections: Option<u32>,
    pub max_per_client: Option<u32>,
    pub rate_per_client: Option<u32>,
    /// `None` allows everyone. `deny` wins over `allow`.
    pub allow: Option<Vec<IpNet>>,
    pub deny: Vec<IpNet>,
}
