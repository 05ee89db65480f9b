//! The routing state that workers see, published whole.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use super::admission::Lists;
use super::stats::Counter;
use super::{Backend, Service};
use crate::config::{self, State};
use crate::placement::Placement;

#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    /// In the file's order.
    pub routes: Vec<Arc<Route>>,
    pub log_connections: bool,
    by_service: HashMap<u64, usize>,
}

impl Snapshot {
    pub(crate) fn new(routes: Vec<Arc<Route>>, log_connections: bool) -> Self {
        let by_service = routes.iter().map(|route| route.service.id).zip(0..).collect();
        Self { routes, log_connections, by_service }
    }

    /// The current route of a service, unless it has been removed.
    pub(crate) fn route_of(&self, service: &Service) -> Option<&Arc<Route>> {
        self.by_service.get(&service.id).map(|&index| &self.routes[index])
    }
}

/// One service as it is configured and resolved now.
#[derive(Debug)]
pub(crate) struct Route {
    pub config: Arc<config::Service>,
    pub service: Arc<Service>,
    /// In the same order as the placement's backends.
    pub members: Vec<Member>,
    /// Backends that left the file or DNS, and may still have connections.
    pub removed: Vec<Arc<Backend>>,
    pub placement: Arc<Placement>,
    by_name: HashMap<String, usize>,
    pub(super) lists: Lists,
    pub(super) active_weight: u64,
    /// The part of `active_weight` that is up.
    pub(super) usable_weight: Counter,
}

#[derive(Debug, Clone)]
pub(crate) struct Member {
    pub config: config::Backend,
    /// Tried in order. Empty while a host name has no answer.
    pub addresses: Arc<[SocketAddr]>,
    pub backend: Arc<Backend>,
}

impl Member {
    /// Whether it takes new clients when it is up.
    #[inline]
    pub(crate) fn is_offered(&self) -> bool {
        self.config.state == State::Active && !self.addresses.is_empty()
    }

    #[inline]
    pub(crate) fn is_usable(&self) -> bool {
        self.is_offered() && self.backend.is_up()
    }
}

impl Route {
    pub(crate) fn new(
        config: Arc<config::Service>,
        service: Arc<Service>,
        members: Vec<Member>,
        removed: Vec<Arc<Backend>>,
        placement: Arc<Placement>,
    ) -> Self {
        let names = members.iter().map(|member| member.config.name.clone());
        let by_name = names.zip(0..).collect();
        let active = members.iter().filter(|member| member.config.state == State::Active);
        let active_weight = active.map(|member| u64::from(member.config.weight)).sum();
        let route = Self {
            lists: Lists::new(&config),
            config,
            service,
            members,
            removed,
            placement,
            by_name,
            active_weight,
            usable_weight: Counter::default(),
        };
        route.note_health();
        route
    }

    pub(crate) fn index_of(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    /// Call after health changes, so that `load_factor` divides among the backends that are left.
    pub(crate) fn note_health(&self) {
        let usable = self.members.iter().filter(|member| member.is_usable());
        self.usable_weight.set(usable.map(|member| u64::from(member.config.weight)).sum());
    }
}
