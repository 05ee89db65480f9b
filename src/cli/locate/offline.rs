//! A service's placement as far as its file tells: no health, no kept clients, no DNS.

use std::io::{self, Write};
use std::net::IpAddr;

use anyhow::{Context, Result};

use crate::config::{Backend, Service, State};
use crate::placement::{self, Placement, Position, Settings, Side};

pub(in crate::cli) struct Offline {
    placement: Placement,
    /// A draining backend takes no new client, so it counts as unavailable.
    active: Vec<bool>,
}

impl Offline {
    pub(in crate::cli) fn of(service: &Service) -> Result<Self> {
        Self::new(&service.ring, &service.backends).with_context(|| format!("service {:?}", service.name))
    }

    pub(in crate::cli) fn new(settings: &Settings, backends: &[Backend]) -> Result<Self, placement::Error> {
        let list = backends.iter().map(Backend::to_placement).collect();
        Ok(Self {
            placement: Placement::new(settings, list)?,
            active: backends.iter().map(|b| b.state == State::Active).collect(),
        })
    }

    pub(in crate::cli) fn side(&self) -> Side<'_> {
        (&self.placement, &self.active)
    }

    pub(in crate::cli) fn locate_ip(&self, address: IpAddr) -> Option<&str> {
        self.name_at(self.placement.position_of_ip(address))
    }

    pub(super) fn locate(&self, key: &[u8]) -> Option<&str> {
        self.name_at(self.placement.position(key))
    }

    fn name_at(&self, position: Position) -> Option<&str> {
        let owner = self.placement.owner(position, |index| self.active[index])?;
        Some(&self.placement.backends()[owner].name)
    }
}

/// Says on standard error that some of a service's backends are not known here.
pub(in crate::cli) fn mention_discoveries(service: &Service) {
    if !service.discoveries.is_empty() {
        let _ = writeln!(
            io::stderr(),
            "note: service {:?}: `discover` and `srv` entries are not expanded offline, \
             so only the backends that are written out count",
            service.name
        );
    }
}

pub(in crate::cli) fn no_backend(service: &Service) -> String {
    format!("service {:?} has no active backend written out", service.name)
}
