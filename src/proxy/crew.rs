//! The workers as the rest of the program sees them.

use std::io;
use std::os::fd::AsRawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, OnceLock, mpsc};

use rustix::io::Errno;
use slab::Slab;
use tokio::sync::oneshot;

use super::command::Command;
use super::review::{self, Survey};
use super::worker::{self, Slot, Worker};
use super::{Batch, Connection, HealthReports, Listener, pipes};
use crate::config::Mode;
use crate::routing::{Backend, CloseReason, Route, Snapshot};

pub(crate) struct Crew {
    workers: Box<[Handle]>,
    /// How many connections and pipes the descriptor limit has room for.
    capacity: AtomicUsize,
}

/// Aligned so that workers do not share a cache line for their loads.
#[repr(align(128))]
struct Handle {
    inbox: mpsc::Sender<Command>,
    doorbell: OnceLock<mio::Waker>,
    load: AtomicUsize,
}

impl Crew {
    pub(crate) fn start(count: usize, reports: &HealthReports) -> io::Result<Arc<Self>> {
        let (senders, inboxes): (Vec<_>, Vec<_>) = (0..count).map(|_| mpsc::channel()).unzip();
        let workers =
            senders.into_iter().map(|inbox| Handle { inbox, doorbell: OnceLock::new(), load: 0.into() }).collect();
        let crew = Arc::new(Self { workers, capacity: usize::MAX.into() });
        for (index, inbox) in inboxes.into_iter().enumerate() {
            let (crew, reports) = (Arc::clone(&crew), reports.clone());
            let (report, started) = mpsc::channel();
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                let runtime =
                    tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default());
                let prepared = runtime.and_then(|runtime| {
                    Ok((runtime.block_on(async { Worker::new(index, crew, reports, inbox) })?, runtime))
                });
                let (worker, runtime) = match prepared {
                    Ok(prepared) => prepared,
                    Err(error) => return drop(report.send(error)),
                };
                drop(report);
                let _ = catch_unwind(AssertUnwindSafe(|| runtime.block_on(worker::run(worker))));
                // Only a panic gets here. The others would deal connections to nobody, while a supervisor can mend a crash.
                std::process::abort();
            })?;
            if let Ok(error) = started.recv() {
                return Err(error);
            }
        }
        Ok(crew)
    }

    pub(crate) fn len(&self) -> usize {
        self.workers.len()
    }

    /// Open connections on each worker.
    pub(crate) fn loads(&self) -> impl Iterator<Item = usize> {
        self.workers.iter().map(|worker| worker.load.load(Relaxed))
    }

    /// Open connections and pipes. Each has up to two descriptors.
    pub(crate) fn descriptor_pairs(&self) -> usize {
        self.loads().sum::<usize>() + pipes::open()
    }

    pub(crate) fn set_capacity(&self, pairs: usize) {
        self.capacity.store(pairs, Relaxed);
    }

    /// Returns once every worker routes by `snapshot` and no other listeners are served.
    pub(crate) async fn publish(&self, snapshot: &Arc<Snapshot>, listeners: &[Listener]) {
        // Its descriptor is as good a way as any to spread listeners, and it never changes.
        let served_by = |listener: &Listener| listener.socket.as_raw_fd() as usize % self.len();
        self.ask_all(|index, done| Command::Publish {
            snapshot: Arc::clone(snapshot),
            listeners: listeners.iter().filter(|listener| served_by(listener) == index).cloned().collect(),
            done,
        })
        .await;
    }

    /// Closes the connections that `evict` mode no longer allows.
    pub(crate) async fn review(&self) {
        self.ask_all(|_, done| Command::Review(done)).await;
    }

    /// Closes the connections to some backends, or all.
    pub(crate) async fn close(&self, backends: Option<Arc<[Arc<Backend>]>>, reason: CloseReason) {
        self.ask_all(|_, done| Command::Close { backends: backends.clone(), reason, done }).await;
    }

    /// Every connected client, by service id and address. It costs each worker a pass over its connections.
    pub(crate) async fn clients(&self) -> Survey {
        let mut all = Survey::new();
        for (key, load) in self.ask_all(|_, reply| Command::Survey(reply)).await.into_iter().flatten() {
            review::add(&mut all, key, load);
        }
        all
    }

    async fn ask_all<T>(&self, command: impl Fn(usize, oneshot::Sender<T>) -> Command) -> Vec<T> {
        let ask = |index| {
            let (reply, answer) = oneshot::channel();
            self.send(index, command(index, reply));
            answer
        };
        let mut answers = Vec::new();
        for answer in (0..self.len()).map(ask).collect::<Vec<_>>() {
            answers.extend(answer.await);
        }
        answers
    }

    /// Stops every worker and borrows their connections. Blocks.
    pub(crate) fn pause(&self) -> Pause {
        let all_stopped = Arc::new(Barrier::new(self.len()));
        let stop = |index| {
            let ((lend, lent), (give_back, returned)) = (mpsc::channel(), mpsc::channel());
            self.send(index, Command::Pause { all_stopped: Arc::clone(&all_stopped), lend, returned });
            (lent, give_back)
        };
        let stopping: Vec<_> = (0..self.len()).map(stop).collect();
        Pause(stopping.into_iter().map(|(lent, give_back)| (lent.recv().unwrap_or_default(), give_back)).collect())
    }

    /// Stops every worker, to be given another process's connections.
    pub(crate) fn inherit<'a>(&'a self, snapshot: &'a Snapshot) -> Heirs<'a> {
        let (ready, readiness) = mpsc::channel();
        let enlist = |index| {
            let ((giver, batches), (starter, start)) = (mpsc::channel(), mpsc::channel());
            self.send(index, Command::Inherit { batches, ready: ready.clone(), start });
            (giver, starter)
        };
        let (givers, starters) = (0..self.len()).map(enlist).unzip();
        Heirs { crew: self, snapshot, givers, readiness, starters }
    }

    pub(super) fn send(&self, worker: usize, command: Command) {
        // Workers run until the process ends.
        let Handle { inbox, doorbell, .. } = &self.workers[worker];
        let _ = inbox.send(command);
        let _ = doorbell.get().map(mio::Waker::wake);
    }

    pub(super) fn install_doorbell(&self, worker: usize, doorbell: mio::Waker) {
        let _ = self.workers[worker].doorbell.set(doorbell);
    }

    pub(super) fn is_full(&self) -> bool {
        self.descriptor_pairs() >= self.capacity.load(Relaxed)
    }

    /// In `evict` mode a client's connections share a worker, so that one can close the others at once.
    pub(super) fn home_of(&self, connection: &Connection, route: Option<&Arc<Route>>) -> Option<usize> {
        let route = route.filter(|route| route.config.affinity.mode == Mode::Evict)?;
        Some(route.placement.position_of_ip(connection.ticket.client.ip()).0 as usize % self.len())
    }

    /// A tie goes to `preferred`, which saves waking another thread.
    pub(super) fn least_loaded(&self, preferred: usize) -> usize {
        let least = self.loads().enumerate().min_by_key(|&(index, load)| (load, index != preferred));
        least.map_or(preferred, |(index, _)| index)
    }

    pub(super) fn count_in(&self, worker: usize) {
        self.workers[worker].load.fetch_add(1, Relaxed);
    }

    pub(super) fn count_out(&self, worker: usize) {
        self.workers[worker].load.fetch_sub(1, Relaxed);
    }
}

/// Every connection, while no worker runs. Dropping it lets them carry on.
pub(crate) struct Pause(Vec<(Slab<Slot>, mpsc::Sender<Slab<Slot>>)>);

impl Pause {
    pub(crate) fn connections(&self) -> impl Iterator<Item = &Connection> {
        self.0.iter().flat_map(|(slots, _)| slots).map(|(_, slot)| &*slot.connection)
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        for (mut slots, give_back) in self.0.drain(..) {
            slots.iter_mut().for_each(|(_, slot)| slot.connection.shared = true);
            let _ = give_back.send(slots);
        }
    }
}

/// Workers that are registering inherited connections. None reads or writes a socket before `start`.
pub(crate) struct Heirs<'a> {
    crew: &'a Crew,
    snapshot: &'a Snapshot,
    givers: Vec<mpsc::Sender<Batch>>,
    readiness: mpsc::Receiver<Result<(), Errno>>,
    starters: Vec<mpsc::Sender<()>>,
}

impl Heirs<'_> {
    pub(crate) fn give(&self, batch: Batch) {
        let mut shares: Vec<Batch> = self.givers.iter().map(|_| Vec::new()).collect();
        for connection in batch {
            let home = self.crew.home_of(&connection, self.snapshot.route_of(connection.service()));
            let chosen = home.unwrap_or_else(|| self.crew.least_loaded(0));
            self.crew.count_in(chosen);
            shares[chosen].push(connection);
        }
        for (giver, share) in self.givers.iter().zip(shares) {
            let _ = giver.send(share);
        }
    }

    /// Once every worker is ready, calls `commit`, and starts them if that succeeds. Blocks.
    pub(crate) fn start(self, commit: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        drop(self.givers);
        self.readiness.iter().take(self.starters.len()).collect::<Result<(), Errno>>()?;
        commit()?;
        for starter in self.starters {
            let _ = starter.send(());
        }
        Ok(())
    }
}
