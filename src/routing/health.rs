//! One backend's health, as a state machine.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::config;

const MAX_BACKOFF: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Change {
    Up,
    Down { cause: String },
}

#[derive(Debug, Default)]
pub(crate) struct Health {
    down: Option<Down>,
    // Two streaks, since a backend may accept connections and still fail its probe, or the reverse.
    failed_probes: u32,
    failed_connects: u32,
    /// When slow start began.
    warming: Option<Instant>,
}

#[derive(Debug)]
struct Down {
    cause: String,
    passed_probes: u32,
    backoff: Duration,
    /// With probes off, when a client may try it again.
    retry_at: Instant,
    /// While one client is trying it, when the next may.
    trial: Option<Instant>,
}

impl Health {
    /// Why it is down, if it is.
    pub(crate) fn fault(&self) -> Option<&str> {
        self.down.as_ref().map(|down| down.cause.as_str())
    }

    /// The fraction of its clients that slow start has let in, until that is all of them.
    pub(crate) fn warmth(&self, policy: &config::Health, now: Instant) -> Option<f64> {
        Some(ramp(self.warming?, policy, now)).filter(|&fraction| fraction < 1.0)
    }

    /// Whether it is up with nothing to remember, so that callers can skip asking.
    pub(super) fn is_plain(&self) -> bool {
        self.down.is_none() && self.failed_connects == 0 && self.warming.is_none()
    }

    /// Whether slow start has reached the client whose `turn`, in 0..1, this is.
    pub(super) fn has_reached(&self, turn: f64, policy: &config::Health, now: Instant) -> bool {
        self.warmth(policy, now).is_none_or(|fraction| turn < fraction)
    }

    /// Whether this client may find out if the backend is back. Its turn counts, so that it can stay.
    pub(super) fn may_try(&self, turn: f64, policy: &config::Health, now: Instant) -> bool {
        self.down.as_ref().is_some_and(|down| {
            !policy.active && now >= down.trial.unwrap_or(down.retry_at) && turn < ramp(down.retry_at, policy, now)
        })
    }

    /// Keeps other clients from waiting on a backend that one is already trying.
    pub(super) fn begin_trial(&mut self, until: Instant) {
        if let Some(down) = &mut self.down {
            down.trial = Some(until);
        }
    }

    pub(crate) fn begin_slow_start(&mut self, policy: &config::Health, now: Instant) {
        self.warming = policy.slow_start.map(|_| now);
    }

    pub(crate) fn probed(
        &mut self,
        result: Result<(), String>,
        policy: &config::Health,
        failover: bool,
        now: Instant,
    ) -> Option<Change> {
        match (result, &mut self.down) {
            (Ok(()), None) => self.failed_probes = 0,
            (Ok(()), Some(down)) => {
                down.passed_probes = down.passed_probes.saturating_add(1);
                if down.passed_probes >= policy.rise {
                    return Some(self.rise(policy, failover, now));
                }
            }
            (Err(cause), Some(down)) => (down.cause, down.passed_probes) = (cause, 0),
            (Err(cause), None) => {
                self.failed_probes = self.failed_probes.saturating_add(1);
                if self.failed_probes >= policy.fall {
                    return Some(self.fall(cause, policy, now));
                }
            }
        }
        None
    }

    pub(super) fn connected(&mut self, service: &config::Service, now: Instant) -> Option<Change> {
        self.failed_connects = 0;
        if self.warmth(&service.health, now).is_none() {
            self.warming = None;
        }
        let since = self.down.as_ref()?.retry_at.min(now);
        (!service.health.active).then(|| self.rise(&service.health, service.failover, since))
    }

    pub(crate) fn connect_failed(&mut self, cause: String, policy: &config::Health, now: Instant) -> Option<Change> {
        let Some(down) = &mut self.down else {
            self.failed_connects = self.failed_connects.saturating_add(1);
            return (self.failed_connects >= policy.fall).then(|| self.fall(cause, policy, now));
        };
        if down.trial.take().is_some() {
            down.backoff = (down.backoff * 2).min(MAX_BACKOFF.max(policy.interval));
            down.retry_at = now + down.backoff;
        }
        None
    }

    fn fall(&mut self, cause: String, policy: &config::Health, now: Instant) -> Change {
        *self = Self { down: Some(Down::new(cause.clone(), policy.interval, now)), ..Self::default() };
        Change::Down { cause }
    }

    fn rise(&mut self, policy: &config::Health, failover: bool, since: Instant) -> Change {
        *self = Self::default();
        // Without failover its clients went nowhere else, so there is nobody to bring back slowly.
        if failover {
            self.begin_slow_start(policy, since);
        }
        Change::Up
    }
}

impl Down {
    fn new(cause: String, backoff: Duration, now: Instant) -> Self {
        Self { cause, passed_probes: 0, backoff, retry_at: now + backoff, trial: None }
    }
}

fn ramp(start: Instant, policy: &config::Health, now: Instant) -> f64 {
    policy.slow_start.map_or(1.0, |length| now.duration_since(start).div_duration_f64(length))
}

/// Health as it is handed to a new process.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct HealthRecord {
    down: Option<String>,
    failed_probes: u32,
    failed_connects: u32,
    passed_probes: u32,
    backoff_ms: u32,
    retry_in_ms: u32,
    warming_for_ms: Option<u64>,
}

impl Health {
    pub(crate) fn export(&self, now: Instant) -> HealthRecord {
        let millis = |time: Duration| time.as_millis().try_into().unwrap_or(u32::MAX);
        let down = self.down.as_ref();
        HealthRecord {
            down: down.map(|down| down.cause.clone()),
            failed_probes: self.failed_probes,
            failed_connects: self.failed_connects,
            passed_probes: down.map_or(0, |down| down.passed_probes),
            backoff_ms: down.map_or(0, |down| millis(down.backoff)),
            retry_in_ms: down.map_or(0, |down| millis(down.retry_at.duration_since(now))),
            warming_for_ms: self.warming.map(|start| now.duration_since(start).as_millis() as u64),
        }
    }

    pub(crate) fn import(record: HealthRecord, now: Instant) -> Self {
        let down = record.down.map(|cause| Down {
            passed_probes: record.passed_probes,
            retry_at: now + Duration::from_millis(record.retry_in_ms.into()),
            ..Down::new(cause, Duration::from_millis(record.backoff_ms.into()), now)
        });
        Self {
            down,
            failed_probes: record.failed_probes,
            failed_connects: record.failed_connects,
            warming: record.warming_for_ms.and_then(|age| now.checked_sub(Duration::from_millis(age))),
        }
    }
}
