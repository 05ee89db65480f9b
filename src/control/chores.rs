//! What is done as time passes, with no event to prompt it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Controller;
use super::board::EventKind;
use crate::config::Mode;
use crate::routing::{CloseReason, Route};
use crate::sys::{descriptors, os};

const INTERVAL: Duration = Duration::from_secs(1);
const WHILE_EVICTING: Duration = Duration::from_millis(250);
const WHILE_STOPPING: Duration = Duration::from_millis(10);

pub(crate) const ONE_ADDRESS_REMEDY: &str = "they all go to one backend. If a balancer is in front, have it send the \
    PROXY protocol and set proxy_protocol.accept_from; behind NAT or Docker's port proxy, use host networking or \
    externalTrafficPolicy: Local";

pub(super) struct Chores {
    pub due: Instant,
    /// Services that have been warned about as having one client.
    lopsided: HashSet<u64>,
    was_warming: bool,
    /// The most connections since memory was last handed back, or None after a ring was replaced.
    peak: Option<usize>,
}

impl Chores {
    pub(super) fn new(now: Instant) -> Self {
        Self { due: now, lopsided: HashSet::new(), was_warming: false, peak: None }
    }

    pub(super) fn after_publishing(&mut self) {
        (self.due, self.peak) = (Instant::now(), None);
    }
}

/// The descriptors that the process needs for itself, beside listeners and connections.
pub(super) fn own_descriptors(workers: usize) -> usize {
    20 + 6 * workers
}

impl Controller {
    pub(super) async fn do_chores(&mut self) {
        let now = Instant::now();
        self.chores.due = now + if self.stop_by.is_some() { WHILE_STOPPING } else { INTERVAL };
        self.update_capacity();
        self.end_drains(now).await;
        self.evict_for_slow_start(now).await;
        self.registry.forget_unused(now);
        self.successor.check(&self.board, now);
        for route in &self.board.snapshot().routes {
            while route.service.forget_idle(&route.config.affinity, now) {
                tokio::task::yield_now().await;
            }
            self.warn_if_lopsided(route);
        }
        let open = self.crew.loads().sum();
        self.chores.peak = Some(match self.chores.peak {
            Some(peak) if peak < 2 * open + 500 => peak.max(open),
            _ => {
                os::trim_heap();
                open
            }
        });
    }

    /// Leaves descriptors for reloads, probes and the admin server. The limit may change under us.
    pub(super) fn update_capacity(&self) {
        let limit = descriptors::limit();
        let reserved = own_descriptors(self.crew.len()) + self.sockets.proxy.len() + (limit / 16).min(256);
        self.crew.set_capacity((limit.saturating_sub(reserved) / 2).max(1));
    }

    async fn end_drains(&mut self, now: Instant) {
        let (overdue, waiting): (Vec<_>, Vec<_>) =
            self.registry.drain_deadlines().partition(|&(_, deadline)| deadline <= now);
        self.chores.due = waiting.iter().map(|&(_, deadline)| deadline).fold(self.chores.due, Instant::min);
        for (backend, _) in &overdue {
            tracing::info!(
                backend = backend.name,
                connections = backend.stats.open.get(),
                "drain_timeout is over; closing"
            );
        }
        if !overdue.is_empty() {
            let backends = overdue.into_iter().map(|(backend, _)| Arc::clone(backend)).collect();
            self.crew.close(Some(backends), CloseReason::DrainTimeout).await;
        }
    }

    /// During a slow start, owners change with time alone.
    async fn evict_for_slow_start(&mut self, now: Instant) {
        let warming = self.board.snapshot().routes.iter().any(|route| {
            let config = &route.config;
            config.affinity.mode == Mode::Evict
                && config.health.slow_start.is_some()
                && route
                    .members
                    .iter()
                    .any(|member| member.backend.health(|health| health.warmth(&config.health, now)).is_some())
        });
        if std::mem::replace(&mut self.chores.was_warming, warming) || warming {
            self.crew.review().await;
            self.chores.due = self.chores.due.min(now + WHILE_EVICTING);
        }
    }

    fn warn_if_lopsided(&mut self, route: &Route) {
        match route.service.dominant_client() {
            Some(client) if self.chores.lopsided.insert(route.service.id) => {
                let text = format!("nearly all connections come from one address, {client}, so {ONE_ADDRESS_REMEDY}");
                tracing::warn!(service = route.config.name, "{text}");
                self.board.record(EventKind::Warning, Some(&route.config.name), text);
            }
            Some(_) => {}
            None => drop(self.chores.lopsided.remove(&route.service.id)),
        }
    }
}
