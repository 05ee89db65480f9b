//! What the black-box tests share: ports, backends, clients, and a runner for the real binary.
#![allow(dead_code, unused_imports, reason = "each test binary uses its own part")]

mod backend;
mod net;
mod pattern;
mod process;
mod proxy;
mod redis;
mod traffic;

use std::time::{Duration, Instant};

pub use backend::{Backend, Manual, backends, echo, entries};
pub use net::{Port, Stream, client, connect, connect_from};
pub use pattern::Pattern;
pub use process::{Process, Signal, program};
pub use proxy::{Proxy, RINGWAY, ringway};
pub use redis::Redis;
pub use traffic::{StopOnDrop, Style, fill_up, pair, stream_backend};

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Waits for a condition that no event announces.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
