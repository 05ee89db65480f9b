//! Active health checks: one task for each backend.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use rustix::io::Errno;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::AbortHandle;
use tokio::time::{MissedTickBehavior, interval_at, timeout};

use crate::config::{self, Check, ProxyVersion, State};
use crate::logging::throttled;
use crate::proxy::header::{self, Endpoints};
use crate::proxy::{HealthReport, HealthReports};
use crate::routing::{Backend, Member, Route, Service, Snapshot};
use crate::sys::net;

const MAX_REPLY_BYTES: usize = 16 << 10;
const QUOTED_BYTES: usize = 40;

pub(super) struct Probes {
    /// By service id and backend name.
    running: HashMap<(u64, String), (Plan, AbortHandle)>,
    reports: HealthReports,
}

/// All that a probe depends on. While it is the same, an edit leaves the probe's rhythm alone.
#[derive(Clone, PartialEq)]
struct Plan {
    addresses: Arc<[SocketAddr]>,
    host: String,
    policy: config::Health,
    failover: bool,
    header: Option<ProxyVersion>,
    sources: Vec<IpAddr>,
}

impl Probes {
    pub(super) fn new(reports: HealthReports) -> Self {
        Self { running: HashMap::new(), reports }
    }

    pub(super) fn follow(&mut self, snapshot: &Snapshot) {
        let mut former = std::mem::take(&mut self.running);
        for route in snapshot.routes.iter().filter(|route| route.config.health.active) {
            let probed = route
                .members
                .iter()
                .filter(|member| member.config.state != State::Disabled && !member.addresses.is_empty());
            for member in probed {
                let (key, plan) = ((route.service.id, member.config.name.clone()), Plan::new(route, member));
                let task = match former.remove(&key) {
                    Some((same, task)) if same == plan => task,
                    outdated => {
                        outdated.inspect(|(_, task)| task.abort());
                        let (service, backend) = (Arc::clone(&route.service), Arc::clone(&member.backend));
                        tokio::spawn(plan.clone().repeat(service, backend, self.reports.clone())).abort_handle()
                    }
                };
                self.running.insert(key, (plan, task));
            }
        }
        former.values().for_each(|(_, task)| task.abort());
    }
}

impl Plan {
    fn new(route: &Route, member: &Member) -> Self {
        let config = &route.config;
        Self {
            addresses: Arc::clone(&member.addresses),
            host: member.config.address.to_string(),
            policy: config.health.clone(),
            failover: config.failover,
            header: config.proxy_protocol.send,
            sources: config.source_addresses.clone(),
        }
    }

    async fn repeat(self, service: Arc<Service>, backend: Arc<Backend>, reports: HealthReports) {
        // A random start spreads the probes of many backends, and of many instances, over the interval.
        let first = tokio::time::Instant::now() + self.policy.interval.mul_f64(fastrand::f64());
        let mut ticks = interval_at(first, self.policy.interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            ticks.tick().await;
            let Some(result) = Box::pin(self.probe()).await else {
                continue;
            };
            if let Some(change) =
                backend.health(|health| health.probed(result, &self.policy, self.failover, Instant::now()))
            {
                let _ =
                    reports.send(HealthReport { service: Arc::clone(&service), backend: Arc::clone(&backend), change });
            }
        }
    }

    /// Passes if any address does. `None` if this machine could not make the attempt.
    async fn probe(&self) -> Option<Result<(), String>> {
        let (mut first_fault, mut tried_all) = (None, true);
        for &address in self.addresses.iter() {
            let to = SocketAddr::new(address.ip(), self.policy.port.unwrap_or(address.port()));
            // A separate health port is a different server, which expects no header.
            let header = self.header.filter(|_| to == address);
            let fault = match timeout(self.policy.timeout, self.ask(to, header)).await {
                Ok(Ok(())) => return Some(Ok(())),
                Ok(Err(error)) if Errno::from_io_error(&error).is_some_and(net::is_local_fault) => {
                    throttled!(%error, "skipping a health probe for lack of local descriptors, ports or memory");
                    tried_all = false;
                    continue;
                }
                Ok(Err(error)) => error.to_string(),
                Err(_) => format!("no answer in {}", humantime::format_duration(self.policy.timeout)),
            };
            first_fault.get_or_insert(format!("probe of {to}: {fault}"));
        }
        first_fault.filter(|_| tried_all).map(Err)
    }

    async fn ask(&self, to: SocketAddr, header: Option<ProxyVersion>) -> io::Result<()> {
        let from = self.sources.iter().find(|from| from.is_ipv4() == to.is_ipv4());
        let mut stream = TcpStream::from_std(net::connect(to, from.copied(), false)?.into())?;
        stream.writable().await?;
        if let Some(error) = stream.take_error()? {
            return Err(error);
        }
        // Version 1 has no LOCAL command, and some servers refuse UNKNOWN.
        let own = Endpoints { source: stream.local_addr()?, destination: to };
        let mut request = header
            .map(|version| header::encode(version, (version == ProxyVersion::V1).then_some(own)))
            .unwrap_or_default();
        match &self.policy.check {
            Check::Connect => return stream.write_all(&request).await,
            Check::Exchange { send, .. } => request.extend(send.as_bytes()),
            Check::Http { path } => {
                let host = &self.host;
                request.extend(
                    format!("GET {path} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: ringway\r\nConnection: close\r\n\r\n")
                        .bytes(),
                );
            }
        }
        stream.write_all(&request).await?;
        let mut reply = Vec::with_capacity(1024);
        while reply.len() < MAX_REPLY_BYTES && stream.read_buf(&mut reply).await? > 0 {
            if let Some(verdict) = judge(&self.policy.check, &reply) {
                return verdict.map_err(io::Error::other);
            }
        }
        Err(io::Error::other(unexpected(&reply)))
    }
}

/// `None` while more of the reply could change the verdict.
fn judge(check: &Check, reply: &[u8]) -> Option<Result<(), String>> {
    if let Check::Exchange { expect, .. } = check {
        let found = expect.is_empty() || reply.windows(expect.len()).any(|window| window == expect.as_bytes());
        return found.then_some(Ok(()));
    }
    let line = reply.split_inclusive(|&byte| byte == b'\n').next().filter(|line| line.ends_with(b"\n"))?;
    let mut response = httparse::Response::new(&mut []);
    Some(match response.parse(line).ok().and(response.code) {
        Some(200..400) => Ok(()),
        Some(status) => Err(format!("HTTP status {status}")),
        None => Err(unexpected(reply)),
    })
}

fn unexpected(reply: &[u8]) -> String {
    match reply {
        [] => "closed with no reply".to_owned(),
        _ => format!("unexpected reply \"{}\"", reply[..reply.len().min(QUOTED_BYTES)].escape_ascii()),
    }
}
