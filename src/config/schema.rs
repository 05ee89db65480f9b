//! The file's JSON Schema, for completion and checks in editors. It describes the plain spelling of
//! each value; the parser takes more, and checks what a schema cannot.
#![expect(dead_code, reason = "these types are only described, never built")]

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema};

use super::policies::{MAX_CLIENTS, MAX_STREAK};
use super::root::MAX_WORKERS;
use crate::placement::{Hash, MAX_BACKENDS, MAX_ID, MAX_POINTS, MAX_PROBES, Scheme};

pub(crate) fn schema() -> Schema {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    settings.into_generator().into_root_schema_for::<File>()
}

/// Makes every other key optional. `Option` would also allow null, which TOML does not have.
fn require(keys: &'static [&'static str]) -> impl FnMut(&mut Schema) {
    move |schema| {
        schema.insert("additionalProperties".into(), false.into());
        schema.remove("required");
        if !keys.is_empty() {
            schema.insert("required".into(), keys.into());
        }
    }
}

/// A Ringway configuration file.
#[derive(JsonSchema)]
#[schemars(title = "Ringway", transform = require(&["service"]))]
struct File {
    server: Server,
    log: Log,
    dns: Dns,
    #[schemars(length(min = 1))]
    service: Vec<Service>,
}

/// The process.
#[derive(JsonSchema)]
#[schemars(transform = require(&[]))]
struct Server {
    /// Worker threads. Default: the CPUs that the process may use.
    #[schemars(range(min = 1, max = MAX_WORKERS))]
    workers: u32,
    /// The address of the read-only HTTP listener. Off unless set.
    admin: String,
    /// A file with the admin token. Required when `admin` is not a loopback address.
    admin_token_file: String,
    /// A Unix socket for handing over to a new process. Off unless set.
    control_socket: String,
    /// How long open connections may take to end at shutdown. Default: 30s.
    shutdown_grace: Duration,
}

/// Logging, to standard error.
#[derive(JsonSchema)]
#[schemars(transform = require(&[]))]
struct Log {
    /// RUST_LOG overrides it. Default: info.
    #[schemars(extend("enum" = ["off", "error", "warn", "info", "debug", "trace"]))]
    level: String,
    /// Default: text.
    #[schemars(extend("enum" = ["text", "json"]))]
    format: String,
    /// Log a line for each finished connection. Default: false.
    connections: bool,
}

/// Name resolution.
#[derive(JsonSchema)]
#[schemars(transform = require(&[]))]
struct Dns {
    /// Name servers, each an IP address with or without a port. Default: the system's.
    servers: Vec<String>,
}

/// Listeners and the backends behind them.
#[derive(JsonSchema)]
#[schemars(transform = require(&["listen", "backends"]))]
struct Service {
    /// May be left out when the file has one service.
    name: String,
    /// One IP address with a port, or a list. "[::]:7000" takes both families.
    listen: OneOrMany,
    /// false refuses a client whose own backend is down. Default: true.
    failover: bool,
    /// How long connections to a removed backend may live on. Default: off, for no limit.
    drain_timeout: Duration,
    /// Local IP addresses to connect from, in turn.
    source_addresses: Vec<String>,
    /// Each is "host:port" or a table.
    #[schemars(length(min = 1, max = MAX_BACKENDS))]
    backends: Vec<Entry>,
    ring: Ring,
    affinity: Affinity,
    health: Health,
    timeouts: Timeouts,
    proxy_protocol: ProxyProtocol,
    limits: Limits,
}

/// Takes one of `address`, `discover` and `srv`.
#[derive(JsonSchema)]
#[schemars(transform = require(&[]))]
struct Backend {
    /// What is hashed. Default: the address as written.
    name: String,
    /// "host:port".
    address: String,
    /// "name:port": every A and AAAA address is a backend.
    discover: String,
    /// A DNS name: every SRV target is a backend.
    srv: String,
    /// Its share, relative to the others. Default: 1.
    #[schemars(range(min = 1, max = Scheme::Ring.max_weight()))]
    weight: u32,
    /// Default: active.
    #[schemars(extend("enum" = ["active", "draining", "disabled"]))]
    state: String,
    /// For the haproxy scheme only. Default: its place in the list, from 1.
    #[schemars(range(min = 1, max = MAX_ID))]
    id: u32,
}

/// How clients are placed. Changing any of this moves clients.
#[derive(JsonSchema)]
#[schemars(transform = require(&[]))]
struct Ring {
    /// Default: ring.
    #[schemars(extend("enum" = Scheme::ALL.map(Scheme::as_str)))]
    scheme: String,
    /// Default: murmur3.
    #[schemars(extend("enum" = Hash::ALL.map(Hash::as_str)))]
    hash: String,
    /// The seed of murmur3. Default: 32.
    #[schemars(range(max = u32::MAX))]
    seed: u32,
    /// Points for each unit of weight. Default: 256.
    #[schemars(range(min = 1, max = MAX_POINTS))]
    points: u32,
    /// Places on the ring that each client tries. Default: 64.
    #[schemars(range(min = 1, max = MAX_PROBES))]
    probes: u32,
    /// The text hashed for each point. Default: "{name}#{index}".
    label: String,
    /// Bits of an IPv4 address that identify a client. Default: 32.
    #[schemars(range(max = 32))]
    ipv4_prefix: u32,
    /// Bits of an IPv6 address that identify a client. Default: 64; for nginx and haproxy, 128.
    #[schemars(range(max = 128))]
    ipv6_prefix: u32,
}

/// What happens to a client when its place on the ring changes.
#[derive(JsonSchema)]
#[schemars(transform = require(&[]))]
struct Affinity {
    /// Default: ring.
    #[schemars(extend("enum" = ["ring", "keep", "evict"]))]
    mode: String,
    /// How long `keep` remembers a client after its last connection. Default: 10m.
    hold: Duration,
    /// The most clients remembered. Default: 1000000.
    #[schemars(range(min = 1, max = MAX_CLIENTS))]
    max_clients: u32,
    /// Bounds a backend's connections to this multiple of its fair share. Off unless set.
    #[schemars(range(min = 1))]
    load_factor: f64,
}

/// Finding out which backends are up.
#[derive(JsonSchema)]
#[schemars(transform = require(&[]))]
struct Health {
    /// Probe backends. Failed client connects count either way. Default: true.
    active: bool,
    /// Between probes. Default: 2s.
    interval: Duration,
    /// For one probe. Default: 1s.
    timeout: Duration,
    /// Failures in a row that mark a backend down. Default: 3.
    #[schemars(range(min = 1, max = MAX_STREAK))]
    fall: u32,
    /// Successes in a row that mark it up. Default: 2.
    #[schemars(range(min = 1, max = MAX_STREAK))]
    rise: u32,
    /// The time over which a new or returning backend gets its clients. Default: off.
    slow_start: Duration,
    /// The port to probe. Default: the backend's.
    #[schemars(range(min = 1))]
    port: u16,
    /// Text that a probe sends. Needs `expect`.
    send: String,
    /// Text that the reply must contain.
    expect: String,
    /// Probe with an HTTP request for this path instead.
    http_path: String,
}

/// How long a connection may wait.
#[derive(JsonSchema)]
#[schemars(transform = require(&[]))]
struct Timeouts {
    /// For a backend to accept. Default: 3s.
    connect: Duration,
    /// Of silence in both directions. Default: off.
    idle: Duration,
    /// Of silence after one side has finished. Default: 60s.
    half_closed: Duration,
    /// For a PROXY header to arrive. Default: 5s.
    proxy_header: Duration,
    /// Of silence before TCP keepalive starts: whole seconds, up to 2h. Default: 60s.
    keepalive: Duration,
}

/// The PROXY protocol, in and out.
#[derive(JsonSchema)]
#[schemars(transform = require(&[]))]
struct ProxyProtocol {
    /// Networks whose connections must start with a header.
    accept_from: Vec<String>,
    /// The header sent to backends. Default: off.
    #[schemars(extend("enum" = ["v1", "v2", "off"]))]
    send: String,
}

/// Who may connect, and how much. Each is off unless set.
#[derive(JsonSchema)]
#[schemars(transform = require(&[]))]
struct Limits {
    /// Open connections in all.
    #[schemars(range(min = 1))]
    max_connections: u32,
    /// Open connections of one client.
    #[schemars(range(min = 1))]
    max_per_client: u32,
    /// New connections a second from one client.
    #[schemars(range(min = 1))]
    rate_per_client: u32,
    /// Only these networks may connect.
    #[schemars(length(min = 1))]
    allow: Vec<String>,
    /// These networks may not. It wins over `allow`.
    deny: Vec<String>,
}

#[derive(JsonSchema)]
#[schemars(untagged)]
enum Entry {
    Address(String),
    Table(Backend),
}

#[derive(JsonSchema)]
#[schemars(untagged)]
enum OneOrMany {
    One(String),
    Many(Vec<String>),
}

#[derive(JsonSchema)]
#[schemars(untagged)]
enum Duration {
    WithUnit(String),
    Seconds(f64),
}
