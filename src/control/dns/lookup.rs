//! Asking one DNS question again and again, as its TTL runs out.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};
use tokio::sync::{Semaphore, mpsc};

use super::Target;

const TTL_FLOOR: Duration = Duration::from_secs(1);
/// Docker answers with ten minutes, which is too long to miss a new container.
const TTL_CEILING: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(2);
/// Each lookup takes a descriptor.
const MOST_AT_ONCE: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Query {
    pub kind: Kind,
    pub name: String,
}

/// The families are asked apart, so that a server that ignores one does not delay the other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    V4,
    V6,
    Srv,
}

pub(super) enum Outcome {
    Addresses(Vec<IpAddr>),
    Targets(Vec<Target>),
    Empty,
    Failed(String),
}

impl Query {
    pub(super) fn new(kind: Kind, name: &str) -> Self {
        Self { kind, name: name.to_owned() }
    }

    /// The same name in the other family.
    pub(super) fn sibling(&self) -> Self {
        Self::new(if self.kind == Kind::V4 { Kind::V6 } else { Kind::V4 }, &self.name)
    }
}

#[derive(Clone)]
pub(super) struct Resolver(Arc<(Result<TokioResolver, String>, Semaphore)>);

impl Resolver {
    pub(super) fn new(servers: &[SocketAddr]) -> Self {
        let listed = || {
            let servers = servers.iter().map(|address| {
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                server.connections.iter_mut().for_each(|connection| connection.port = address.port());
                server
            });
            let config = ResolverConfig::from_name_servers(servers.collect());
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        // With no usable resolv.conf, the hosts file still answers.
        let system = servers.is_empty().then(TokioResolver::builder_tokio).and_then(Result::ok);
        let mut builder = system.unwrap_or_else(listed);
        let options = builder.options_mut();
        options.timeout = TIMEOUT;
        options.attempts = 1;
        options.edns0 = true;
        // `follow` does the timing, and a cached "no such name" would hide a backend that has just started.
        options.cache_size = 0;
        Self(Arc::new((builder.build().map_err(|error| error.to_string()), Semaphore::new(MOST_AT_ONCE))))
    }

    pub(super) async fn follow(self, query: Query, outcomes: mpsc::UnboundedSender<(Query, Outcome)>) {
        let mut retry = TTL_FLOOR;
        loop {
            let (outcome, ttl) = Box::pin(self.ask(&query)).await;
            let wait = ttl.unwrap_or(retry).clamp(TTL_FLOOR, TTL_CEILING);
            // Most names never get a second family, so an absent answer is asked for less and less often.
            retry = if ttl.is_some() { TTL_FLOOR } else { wait + TTL_FLOOR / 4 };
            if outcomes.send((query.clone(), outcome)).is_err() {
                return;
            }
            tokio::time::sleep(wait).await;
        }
    }

    async fn ask(&self, query: &Query) -> (Outcome, Option<Duration>) {
        let (resolver, places) = &*self.0;
        let resolver = match resolver {
            Ok(resolver) => resolver,
            Err(error) => return (Outcome::Failed(error.clone()), None),
        };
        let record_type = match query.kind {
            Kind::V4 => RecordType::A,
            Kind::V6 => RecordType::AAAA,
            Kind::Srv => RecordType::SRV,
        };
        let _place = places.acquire().await;
        let lookup = match resolver.lookup(query.name.as_str(), record_type).await {
            Ok(lookup) => lookup,
            Err(error) if error.is_no_records_found() => return (Outcome::Empty, None),
            Err(error) => return (Outcome::Failed(error.to_string()), None),
        };
        let (mut addresses, mut targets) = (Vec::new(), Vec::new());
        for record in lookup.answers() {
            match (&record.data, query.kind) {
                (RData::A(address), Kind::V4) => addresses.push(address.0.into()),
                (RData::AAAA(address), Kind::V6) => addresses.push(address.0.into()),
                // A target of "." says that there is no such service.
                (RData::SRV(srv), Kind::Srv) if !srv.target.is_root() && srv.port != 0 => {
                    targets.push(Target { host: srv.target.to_lowercase().to_ascii(), port: srv.port });
                }
                _ => {}
            }
        }
        targets.sort_unstable();
        targets.dedup();
        let ttl = Some(lookup.valid_until().saturating_duration_since(Instant::now()));
        match (addresses.is_empty(), targets.is_empty()) {
            (false, _) => (Outcome::Addresses(addresses), ttl),
            (_, false) => (Outcome::Targets(targets), ttl),
            _ => (Outcome::Empty, None),
        }
    }
}
