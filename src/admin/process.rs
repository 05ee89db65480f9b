//! What the process uses. Figures that need /proc are absent without it.

use std::fs;
use std::time::Instant;

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use crate::sys::descriptors;

/// A count of descriptors stands for this many times as long as it took.
const REST: u32 = 1000;

#[derive(Debug)]
pub(super) struct Usage {
    pub cpu_seconds: f64,
    pub resident_bytes: Option<u64>,
    pub virtual_bytes: Option<u64>,
    pub open_descriptors: Option<u64>,
    pub max_descriptors: u64,
}

#[derive(Default)]
pub(super) struct Meter {
    /// The last count of descriptors, and until when it stands.
    counted: Mutex<Option<(u64, Instant)>>,
}

impl Meter {
    pub(super) fn read(&self) -> Usage {
        let cpu = clock_gettime(ClockId::ProcessCPUTime);
        let pages = fs::read_to_string("/proc/self/statm").unwrap_or_default();
        let bytes = |field| {
            let pages: u64 = pages.split(' ').nth(field)?.parse().ok()?;
            Some(pages * rustix::param::page_size() as u64)
        };
        Usage {
            cpu_seconds: cpu.tv_sec as f64 + cpu.tv_nsec as f64 / 1e9,
            virtual_bytes: bytes(0),
            resident_bytes: bytes(1),
            open_descriptors: self.open_descriptors(),
            max_descriptors: descriptors::limit() as u64,
        }
    }

    /// Since Linux 6.2 the folder's size is the count. Before that, every entry must be listed.
    fn open_descriptors(&self) -> Option<u64> {
        const FOLDER: &str = "/proc/self/fd";
        if let count @ 1.. = fs::metadata(FOLDER).ok()?.len() {
            return Some(count);
        }
        let (mut counted, start) = (self.counted.lock(), Instant::now());
        if counted.is_none_or(|(_, until)| start >= until) {
            let count = fs::read_dir(FOLDER).ok()?.count() as u64;
            *counted = Some((count, start + start.elapsed() * REST));
        }
        counted.map(|(count, _)| count)
    }
}
