//! One timer for all of a worker's connections. An idle connection with no time-out has no entry.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

/// The timer runs this much late, so that alarms close together share a wake-up.
const SLACK: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Alarms {
    due: BTreeSet<(Instant, usize)>,
    /// What the timer is waiting for. It is not told of later or cancelled alarms.
    waiting_for: Option<Instant>,
    sooner: Rc<Notify>,
}

impl Alarms {
    pub(super) fn set(&mut self, at: Instant, id: usize) {
        self.due.insert((at, id));
        if self.waiting_for.is_none_or(|waiting_for| at < waiting_for) {
            self.waiting_for = Some(at);
            self.sooner.notify_one();
        }
    }

    pub(super) fn cancel(&mut self, at: Instant, id: usize) {
        self.due.remove(&(at, id));
    }

    pub(super) fn take_due(&mut self, now: Instant) -> Option<usize> {
        self.due.first().filter(|(at, _)| *at <= now)?;
        self.due.pop_first().map(|(_, id)| id)
    }

    /// How long until the first alarm should ring.
    pub(super) fn time_left(&self, now: Instant) -> Option<Duration> {
        self.due.first().map(|&(at, _)| (at + SLACK).duration_since(now))
    }

    /// Ends when an alarm may be due.
    pub(super) fn wait(&mut self) -> impl Future<Output = ()> + use<> {
        self.waiting_for = self.due.first().map(|&(at, _)| at);
        let (first, sooner) = (self.waiting_for, Rc::clone(&self.sooner));
        async move {
            match first {
                Some(at) => drop(tokio::time::timeout_at((at + SLACK).into(), sooner.notified()).await),
                None => sooner.notified().await,
            }
        }
    }
}
