//! A service's living state, which follows it through edits.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::backend::{Backend, Kept};
use super::stats::{Counter, ServiceStats};
use super::table::{Entry, Table};
use crate::config::{Affinity, Mode};

/// Entries handled under one lock, so that no worker waits long for it.
const BATCH: usize = 2048;

#[derive(Debug)]
pub(crate) struct Service {
    pub id: u64,
    /// The latest name, for connections that outlive their route.
    pub name: ArcSwap<String>,
    pub stats: ServiceStats,
    pub(super) kept: Mutex<Table<Kept>>,
    /// For each client, when its rate allowance will be whole again.
    pub(super) limited: Mutex<Table<Instant>>,
    pub(super) majority: Mutex<Majority>,
}

/// A kept client with no connection open.
pub(crate) struct IdleClient {
    pub client: IpAddr,
    pub backend: Arc<Backend>,
    pub since: Instant,
}

impl Service {
    pub(crate) fn new(name: &str) -> Arc<Self> {
        static NEXT_ID: std::sync::LazyLock<Counter> = std::sync::LazyLock::new(Counter::default);
        Arc::new(Self {
            id: NEXT_ID.add(1),
            name: ArcSwap::from_pointee(name.to_owned()),
            stats: ServiceStats::default(),
            kept: Mutex::default(),
            limited: Mutex::default(),
            majority: Mutex::default(),
        })
    }

    /// The client that nearly all recent connections came from, if there is one.
    pub(crate) fn dominant_client(&self) -> Option<IpAddr> {
        self.majority.lock().dominant()
    }

    /// Forgets some of the clients that have been idle for long enough. Returns whether more remain.
    pub(crate) fn forget_idle(&self, affinity: &Affinity, now: Instant) -> bool {
        let most = if affinity.mode == Mode::Keep { affinity.max_clients as usize } else { 0 };
        let kept = self.kept.lock().trim(most, BATCH, |since| since + affinity.hold <= now);
        // A rate allowance is whole again after a second.
        let limited = self.limited.lock().trim(usize::MAX, BATCH, |since| since + Duration::from_secs(1) <= now);
        kept || limited
    }

    /// Every idle kept client, longest idle first.
    pub(crate) fn idle_clients(&self) -> Vec<IdleClient> {
        let slots = self.kept.lock().slots();
        let (mut idle, mut batch) = (Vec::new(), Vec::with_capacity(BATCH));
        for start in (0..slots).step_by(BATCH) {
            let table = self.kept.lock();
            let entries = (start..start + BATCH).filter_map(|slot| table.get(slot));
            batch.extend(entries.filter(|entry| entry.open == 0).map(IdleClient::from));
            parking_lot::MutexGuard::unlock_fair(table);
            idle.append(&mut batch);
        }
        idle.sort_unstable_by_key(|client| client.since);
        idle
    }

    /// The kept clients that became idle at `start` or later, longest idle first.
    pub(crate) fn idle_clients_since(&self, start: Instant) -> Vec<IdleClient> {
        let table = self.kept.lock();
        let recent = table.idle_newest_first().take_while(|entry| entry.idle_since >= start);
        let mut idle: Vec<_> = recent.map(IdleClient::from).collect();
        idle.reverse();
        idle
    }

    /// Keeps a client that another process kept. Call it for the longest idle first.
    pub(crate) fn remember(&self, idle: &IdleClient) {
        let mut table = self.kept.lock();
        match table.find(idle.client) {
            Some(slot) => {
                table[slot].value.move_to(&idle.backend);
                table.touch(slot, idle.since);
            }
            None => drop(table.insert(idle.client, Kept::new(&idle.backend), usize::MAX, idle.since)),
        }
    }
}

impl From<&Entry<Kept>> for IdleClient {
    fn from(entry: &Entry<Kept>) -> Self {
        Self { client: entry.client(), backend: Arc::clone(&entry.value.backend), since: entry.idle_since }
    }
}

/// The Boyer-Moore majority vote, with old votes fading.
#[derive(Debug, Default)]
pub(super) struct Majority {
    candidate: Option<IpAddr>,
    lead: u32,
    votes: u32,
}

impl Majority {
    const LEAST_VOTES: u32 = 100;
    const MOST_VOTES: u32 = 2000;

    pub(super) fn vote(&mut self, client: IpAddr) {
        if self.lead == 0 {
            self.candidate = Some(client);
        }
        if self.candidate == Some(client) {
            self.lead += 1;
        } else {
            self.lead -= 1;
        }
        self.votes += 1;
        if self.votes == Self::MOST_VOTES {
            (self.lead, self.votes) = (self.lead / 2, self.votes / 2);
        }
    }

    /// A client with 90% of the votes always leads by 80% of them, and one with under 80% never does.
    fn dominant(&self) -> Option<IpAddr> {
        self.candidate.filter(|_| self.votes >= Self::LEAST_VOTES && self.lead * 5 >= self.votes * 4)
    }
}
