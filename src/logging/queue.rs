//! A bounded queue between those who log and the one thread that writes to standard error.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const MAX_BYTES: usize = 1 << 20;
/// Lines gather this long after a write, so that a busy log costs few wake-ups.
const GATHER: Duration = Duration::from_millis(5);
const FLUSH_WAIT: Duration = Duration::from_millis(200);

struct State {
    waiting: Vec<u8>,
    writing: bool,
}

static STATE: Mutex<State> = Mutex::new(State { waiting: Vec::new(), writing: false });
static CHANGED: Condvar = Condvar::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// Each write is one whole line, which is queued or dropped.
#[derive(Default)]
pub(super) struct Queue;

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut state = STATE.lock();
        if state.waiting.len() + line.len() > MAX_BYTES {
            DROPPED.fetch_add(1, Relaxed);
        } else {
            state.waiting.extend_from_slice(line);
            CHANGED.notify_all();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn start() {
    // Without the thread, lines are dropped and counted once the queue is full.
    let _ = std::thread::Builder::new().name("log".into()).spawn(write_forever);
}

fn write_forever() {
    let mut reported = 0;
    loop {
        let lines = {
            let mut state = STATE.lock();
            CHANGED.wait_while(&mut state, |state| state.waiting.is_empty());
            state.writing = true;
            std::mem::take(&mut state.waiting)
        };
        let written = io::stderr().write_all(&lines);
        let total = dropped();
        if written.is_err() {
            DROPPED.fetch_add(lines.iter().filter(|&&byte| byte == b'\n').count() as u64, Relaxed);
        } else if total > reported {
            tracing::warn!(lines = total - reported, "log lines were dropped: standard error did not take them");
            reported = total;
        }
        STATE.lock().writing = false;
        CHANGED.notify_all();
        std::thread::sleep(GATHER);
    }
}

/// Lines lost to a full queue or a failed write.
pub(crate) fn dropped() -> u64 {
    DROPPED.load(Relaxed)
}

/// Waits briefly for queued lines to be written, before the process ends.
pub(crate) fn flush() {
    let unwritten = |state: &mut State| state.writing || !state.waiting.is_empty();
    CHANGED.wait_while_for(&mut STATE.lock(), unwritten, FLUSH_WAIT);
}
