//! Noticing saves. Events only say when to look; the contents decide whether anything changed.

use std::collections::BTreeSet;
use std::io;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, mpsc as blocking};
use std::time::{Duration, Instant};

use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::board::digest;
use crate::config;
use crate::logging::throttled;

/// The quiet wanted before a read, and again after it in case a writer's event was on its way.
const QUIET: Duration = Duration::from_millis(10);
/// The same, for a file that is missing or empty, or changed with no event: likely the middle of a save.
const LONG_QUIET: Duration = Duration::from_millis(200);
/// Finds changes that raise no event, as on NFS.
const POLL: Duration = Duration::from_secs(2);
/// A few kinds of change are reported as a write and never closed.
const LONGEST_OPEN: Duration = Duration::from_secs(60);
const MAX_LINKS: usize = 40;

pub(super) struct Save {
    pub contents: Result<Vec<u8>, config::Error>,
    pub digest: Option<String>,
}

pub(super) struct Watcher {
    hints: blocking::Sender<Hint>,
    saves: mpsc::Receiver<Save>,
}

enum Hint {
    Written,
    /// Closed by its writer, or replaced.
    Finished,
    Touched,
    ReadNow,
}

struct Lookout {
    path: PathBuf,
    notify: Option<RecommendedWatcher>,
    watched: BTreeSet<PathBuf>,
    /// The paths whose events matter. Others in the same directories are ignored.
    relevant: Arc<Mutex<BTreeSet<PathBuf>>>,
    hints: blocking::Receiver<Hint>,
    /// Of the last save reported; None for one that could not be read.
    digest: Option<String>,
    written_at: Option<Instant>,
}

impl Watcher {
    /// Reports each save after the one with this digest. With no file it reports nothing.
    pub(super) fn start(file: Option<PathBuf>, digest: String) -> io::Result<Self> {
        let ((hints, inbox), (outbox, saves)) = (blocking::channel(), mpsc::channel(1));
        // A pipe can be read only once.
        if let Some(path) = file.filter(|path| path.is_file()) {
            let relevant = Arc::<Mutex<BTreeSet<PathBuf>>>::default();
            let notify = start_notify(Arc::clone(&relevant), hints.clone())
                .inspect_err(|error| tracing::warn!(%error, "no file events; edits will be noticed by polling"));
            let mut lookout = Lookout {
                path,
                notify: notify.ok(),
                watched: BTreeSet::new(),
                relevant,
                hints: inbox,
                digest: Some(digest),
                written_at: None,
            };
            lookout.renew_watches();
            std::thread::Builder::new().name("watch".into()).spawn(move || lookout.run(&outbox))?;
        }
        Ok(Self { hints, saves })
    }

    pub(super) async fn next(&mut self) -> Save {
        match self.saves.recv().await {
            Some(save) => save,
            None => std::future::pending().await,
        }
    }

    /// Reports the file as it is now, changed or not.
    pub(super) fn read_now(&self) {
        if self.hints.send(Hint::ReadNow).is_err() {
            tracing::warn!("there is no file to reload");
        }
    }
}

fn start_notify(
    relevant: Arc<Mutex<BTreeSet<PathBuf>>>,
    hints: blocking::Sender<Hint>,
) -> notify::Result<RecommendedWatcher> {
    let handler = move |event: notify::Result<notify::Event>| {
        let Ok(event) = event else { return };
        let hint = match event.kind {
            EventKind::Modify(ModifyKind::Data(_)) => Hint::Written,
            EventKind::Access(AccessKind::Close(AccessMode::Write))
            | EventKind::Modify(ModifyKind::Name(_))
            | EventKind::Remove(_) => Hint::Finished,
            EventKind::Access(_) => return,
            _ if event.need_rescan() => Hint::Finished,
            _ => Hint::Touched,
        };
        if event.need_rescan() || event.paths.iter().any(|path| relevant.lock().contains(path)) {
            let _ = hints.send(hint);
        }
    };
    let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
    RecommendedWatcher::new(handler, notify::Config::default().with_event_kinds(kinds))
}

impl Lookout {
    fn run(&mut self, saves: &mpsc::Sender<Save>) {
        // The file may have changed between the first read and the first watch.
        let mut prompted = true;
        loop {
            let outcome = match self.hints.recv_timeout(if prompted { QUIET } else { POLL }) {
                Ok(hint) => Err(hint),
                Err(blocking::RecvTimeoutError::Timeout) => self.look(std::mem::take(&mut prompted)),
                Err(blocking::RecvTimeoutError::Disconnected) => return,
            };
            let save = outcome.unwrap_or_else(|hint| {
                prompted = true;
                self.note(&hint)
            });
            if let Some(save) = save {
                self.digest.clone_from(&save.digest);
                if saves.blocking_send(save).is_err() {
                    return;
                }
            }
        }
    }

    fn note(&mut self, hint: &Hint) -> Option<Save> {
        match hint {
            Hint::Written => self.written_at = Some(Instant::now()),
            Hint::Finished => self.written_at = None,
            Hint::Touched => {}
            Hint::ReadNow => return Some(self.read()),
        }
        None
    }

    /// A save that is new and complete. A hint that comes meanwhile spoils the read, and is returned.
    fn look(&mut self, prompted: bool) -> Result<Option<Save>, Hint> {
        // Half a file can be valid TOML, and applying it would move clients twice.
        if let Some(open_for) = self.written_at.map(|at| at.elapsed()).filter(|&open_for| open_for < LONGEST_OPEN) {
            if (POLL..POLL * 2).contains(&open_for) {
                tracing::info!("the file is being written; waiting for its writer to close it");
            }
            return Ok(None);
        }
        self.renew_watches();
        let save = self.read();
        if save.digest == self.digest || save.contents.is_err() && is_out_of_descriptors() {
            return Ok(None);
        }
        let looks_whole = prompted && save.contents.as_ref().is_ok_and(|contents| !contents.is_empty());
        match self.hints.recv_timeout(if looks_whole { QUIET } else { LONG_QUIET }) {
            Ok(hint) => Err(hint),
            Err(_) if self.read().digest == save.digest => Ok(Some(save)),
            Err(_) => Ok(None),
        }
    }

    fn read(&self) -> Save {
        let contents = config::read(&self.path);
        Save { digest: contents.as_deref().ok().map(digest), contents }
    }

    /// Watches the directory of every link on the way to the file, and the file itself in case it is a
    /// mount of its own.
    fn renew_watches(&mut self) {
        let Some(notify) = &mut self.notify else {
            return;
        };
        let hops = hops(&self.path);
        let directories = hops.iter().filter_map(|hop| hop.parent());
        let wanted: BTreeSet<_> = directories.chain(hops.last().map(PathBuf::as_path)).map(Path::to_owned).collect();
        *self.relevant.lock() = hops.into_iter().collect();
        for path in self.watched.difference(&wanted) {
            let _ = notify.unwatch(path);
        }
        for path in &wanted {
            if let Err(error) = notify.watch(path, RecursiveMode::NonRecursive)
                && !self.watched.contains(path)
                && path.exists()
            {
                throttled!(%error, "no file events; edits will be noticed by polling");
            }
        }
        self.watched = wanted;
    }
}

/// A read that fails for this reason says nothing about the file, and the next poll tries again.
fn is_out_of_descriptors() -> bool {
    rustix::io::dup(io::stderr()).is_err_and(crate::sys::net::is_local_fault)
}

/// Every symbolic link that resolving `path` passes through, and last the place where it ends.
fn hops(path: &Path) -> Vec<PathBuf> {
    let (mut hops, mut reached) = (Vec::new(), PathBuf::new());
    let mut left = std::path::absolute(path).unwrap_or_default();
    while let Some(step) = left.components().next() {
        let rest: PathBuf = left.components().skip(1).collect();
        match step {
            Component::ParentDir => drop(reached.pop()),
            Component::CurDir => {}
            _ => reached.push(step),
        }
        left = match reached.read_link() {
            Ok(target) if hops.len() < MAX_LINKS => {
                hops.push(reached.clone());
                reached.pop();
                target.join(rest)
            }
            _ => rest,
        };
    }
    hops.push(reached);
    hops
}
