//! A rate limit for lines that a peer or a shortage could repeat without end.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u32 = 3;

/// Like `tracing::warn!`, but limited for each place that calls it. `suppressed` counts the lines left out.
macro_rules! throttled {
    ($($fields:tt)*) => {{
        static THROTTLE: $crate::logging::Throttle = $crate::logging::Throttle::new();
        if let Some(suppressed) = THROTTLE.allow(std::time::Instant::now()) {
            tracing::warn!(suppressed = (suppressed > 0).then_some(suppressed), $($fields)*);
        }
    }};
}
pub(crate) use throttled;

pub(crate) struct Throttle(Mutex<Window>);

struct Window {
    start: Option<Instant>,
    allowed: u32,
    suppressed: u64,
}

impl Throttle {
    pub(crate) const fn new() -> Self {
        Self(Mutex::new(Window { start: None, allowed: 0, suppressed: 0 }))
    }

    /// If a line may be written now, how many were left out since the last.
    pub(crate) fn allow(&self, now: Instant) -> Option<u64> {
        let mut window = self.0.lock();
        if window.start.is_none_or(|start| now >= start + WINDOW) {
            (window.start, window.allowed) = (Some(now), 0);
        }
        if window.allowed == LINES_PER_WINDOW {
            window.suppressed += 1;
            return None;
        }
        window.allowed += 1;
        Some(std::mem::take(&mut window.suppressed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_window_reports_what_was_left_out() {
        let (throttle, now) = (Throttle::new(), Instant::now());
        assert_eq!((0..10).filter_map(|_| throttle.allow(now)).count(), 3);
        assert_eq!(throttle.allow(now + WINDOW), Some(7));
        assert_eq!(throttle.allow(now + WINDOW), Some(0));
    }
}
