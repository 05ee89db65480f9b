//! What a worker is told by the control task and by other workers.

use std::sync::{Arc, Barrier, mpsc};
use std::time::Instant;

use rustix::io::Errno;
use slab::Slab;
use tokio::sync::oneshot;

use super::review::Survey;
use super::worker::{Slot, Worker};
use super::{Batch, Connection, Listener};
use crate::routing::{Backend, CloseReason, Snapshot};

pub(super) enum Command {
    Adopt(Box<Connection>),
    Publish { snapshot: Arc<Snapshot>, listeners: Vec<Listener>, done: oneshot::Sender<()> },
    Review(oneshot::Sender<()>),
    Close { backends: Option<Arc<[Arc<Backend>]>>, reason: CloseReason, done: oneshot::Sender<()> },
    Survey(oneshot::Sender<Survey>),
    Pause { all_stopped: Arc<Barrier>, lend: mpsc::Sender<Slab<Slot>>, returned: mpsc::Receiver<Slab<Slot>> },
    Inherit { batches: mpsc::Receiver<Batch>, ready: mpsc::Sender<Result<(), Errno>>, start: mpsc::Receiver<()> },
}

impl Worker {
    pub(super) fn obey_all(&mut self) {
        while let Ok(command) = self.inbox.try_recv() {
            self.obey(command);
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Adopt(connection) => {
                let id = self.insert(connection);
                self.begin(id);
            }
            Command::Publish { snapshot, listeners, done } => {
                self.tools.snapshot = snapshot;
                self.listen_on(listeners);
                self.review_all(done);
            }
            Command::Review(done) => self.review_all(done),
            Command::Close { backends, reason, done } => self.close_all(backends, reason, done),
            Command::Survey(reply) => self.survey(reply),
            Command::Pause { all_stopped, lend, returned } => {
                // Once every worker has stopped, no connection is on its way between two.
                all_stopped.wait();
                self.obey_all();
                let _ = lend.send(std::mem::take(&mut self.connections));
                // Blocking the thread is the point: no task may touch a socket meanwhile.
                self.connections = returned.recv().unwrap_or_default();
            }
            Command::Inherit { batches, ready, start } => {
                let mut ids = Vec::new();
                let registered = batches.iter().flatten().try_for_each(|connection| {
                    let id = self.insert(connection);
                    ids.push(id);
                    self.connections[id]
                        .connection
                        .sockets()
                        .try_for_each(|socket| socket.register(self.poller.watcher(id)))
                });
                let _ = ready.send(registered);
                match start.recv() {
                    Ok(()) => ids.into_iter().for_each(|id| self.begin(id)),
                    Err(_) => self.connections.clear(),
                }
            }
        }
    }

    /// Starts on a connection from elsewhere, which may have been routed by another snapshot.
    fn begin(&mut self, id: usize) {
        // An earlier one may have evicted it.
        if self.connections.contains(id) {
            self.wake(id);
            self.review(id, Instant::now());
        }
    }
}
