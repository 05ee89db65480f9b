//! Pipes for splice(2), lent to a stream only while it has bytes in flight.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Crew;
use crate::sys::os;

pub(super) const PIPE_BYTES: usize = 1 << 20;
const LEAST_PIPE_BYTES: usize = 64 << 10;
/// Bounds the kernel memory that slow readers can pin. Further streams are copied.
const PIPES_PER_WORKER: usize = 64;
const RETRY: Duration = Duration::from_secs(1);

static OPEN: AtomicUsize = AtomicUsize::new(0);

/// Pipes in the whole process. Each costs as many descriptors as a connection.
pub(super) fn open() -> usize {
    OPEN.load(Relaxed)
}

pub(super) struct Pipe {
    pub read: OwnedFd,
    pub write: OwnedFd,
}

impl Pipe {
    pub(super) fn new(read: OwnedFd, write: OwnedFd) -> Self {
        OPEN.fetch_add(1, Relaxed);
        Self { read, write }
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
    }
}

pub(super) struct Pool {
    empty: Vec<Pipe>,
    failed_at: Option<Instant>,
    crew: Arc<Crew>,
}

impl Pool {
    pub(super) fn new(crew: Arc<Crew>) -> Self {
        Self { empty: Vec::new(), failed_at: None, crew }
    }

    pub(super) fn take(&mut self) -> Option<Pipe> {
        if let Some(pipe) = self.empty.pop() {
            return Some(pipe);
        }
        let recently_failed = self.failed_at.is_some_and(|at| at.elapsed() < RETRY);
        if recently_failed || open() >= PIPES_PER_WORKER * self.crew.len() || self.crew.is_full() {
            return None;
        }
        let ends = os::pipe(PIPE_BYTES, LEAST_PIPE_BYTES);
        self.failed_at = ends.is_err().then(Instant::now);
        ends.ok().map(|(read, write)| Pipe::new(read, write))
    }

    /// The pipe must be empty, or its bytes would reach another client.
    pub(super) fn give_back(&mut self, pipe: Pipe) {
        self.empty.push(pipe);
    }

    /// Stops lending for a while, after the system refused to splice.
    pub(super) fn rest(&mut self) {
        self.clear();
        self.failed_at = Some(Instant::now());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.empty.is_empty()
    }

    pub(super) fn clear(&mut self) {
        self.empty.clear();
    }
}
