//! One worker: its table of connections, and the tasks that drive them.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::future::poll_fn;
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use slab::Slab;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::{AbortHandle, spawn_local, yield_now};

use super::HealthReports;
use super::accept::Accepting;
use super::alarms::Alarms;
use super::connection::{Connection, Step};
use super::crew::{Command, Crew};
use super::flow::{Buffers, SCRATCH_BYTES};
use super::pipes::Pool;
use crate::routing::{CloseReason, Snapshot};

/// The alarm that releases spare pipes and table space.
const TIDY: usize = usize::MAX;
const TIDY_DELAY: Duration = Duration::from_secs(1);
const ALARMS_PER_TURN: usize = 64;

pub(super) struct Worker {
    pub this: Weak<RefCell<Worker>>,
    pub index: usize,
    pub crew: Arc<Crew>,
    pub tools: Tools,
    pub connections: Slab<Slot>,
    pub listeners: Slab<Accepting>,
    /// The connections of `evict` services, by service and client.
    pub residents: BTreeSet<(u64, IpAddr, usize)>,
    alarms: Alarms,
    will_tidy: bool,
}

/// What a connection may use of its worker.
pub(super) struct Tools {
    pub buffers: Buffers,
    pub snapshot: Arc<Snapshot>,
    pub reports: HealthReports,
    pub next_source: usize,
}

pub(super) struct Slot {
    pub connection: Box<Connection>,
    /// Its client, if it is among the residents.
    pub resident: Option<IpAddr>,
    pub waker: Option<Waker>,
    task: AbortHandle,
    alarm: Option<Instant>,
}

enum Turn {
    Again,
    Over,
}

pub(super) async fn run(
    index: usize,
    crew: Arc<Crew>,
    reports: HealthReports,
    mut inbox: UnboundedReceiver<Command>,
) {
    let buffers = Buffers {
        scratch: vec![0; SCRATCH_BYTES].into(),
        pipes: Pool::new(Arc::clone(&crew)),
    };
    let worker = Rc::new_cyclic(|this| {
        RefCell::new(Worker {
            this: this.clone(),
            index,
            crew,
            tools: Tools {
                buffers,
                snapshot: Arc::default(),
                reports,
                next_source: index,
            },
            connections: Slab::new(),
            listeners: Slab::new(),
            residents: BTreeSet::new(),
            alarms: Alarms::default(),
            will_tidy: false,
        })
    });
    spawn_local(ring_alarms(Rc::clone(&worker)));
    while let Some(command) = inbox.recv().await {
        worker.borrow_mut().obey(command, &mut inbox);
    }
}

async fn drive(worker: Rc<RefCell<Worker>>, id: usize) {
    // Yielding lets the runtime look for new events, so that bulk does not delay small messages.
    while let Turn::Again = poll_fn(|cx| worker.borrow_mut().poll(id, cx)).await {
        yield_now().await;
    }
}

async fn ring_alarms(worker: Rc<RefCell<Worker>>) {
    loop {
        let wait = worker.borrow_mut().alarms.wait();
        wait.await;
        while worker.borrow_mut().ring_some(Instant::now()) {
            yield_now().await;
        }
    }
}

impl Worker {
    /// Starts a task that uses this worker.
    pub(super) fn spawn<F: Future<Output = ()> + 'static>(
        this: &Weak<RefCell<Self>>,
        task: impl FnOnce(Rc<RefCell<Self>>) -> F,
    ) -> AbortHandle {
        spawn_local(task(this.upgrade().expect("a worker outlives calls to it"))).abort_handle()
    }

    /// Takes a connection that is already counted in this worker's load.
    pub(super) fn insert(&mut self, connection: Box<Connection>) -> usize {
        let id = self.connections.vacant_key();
        let task = Self::spawn(&self.this, |worker| drive(worker, id));
        self.connections.insert(Slot {
            connection,
            resident: None,
            waker: None,
            task,
            alarm: None,
        })
    }

    /// Gives a new connection to the worker that should serve it.
    pub(super) fn dispatch(&mut self, connection: Box<Connection>) {
        let chosen = self
            .crew
            .home_of(&connection, connection.dialing_by())
            .unwrap_or_else(|| self.crew.least_loaded(self.index));
        self.crew.count_in(chosen);
        if chosen == self.index {
            self.insert(connection);
        } else {
            self.crew.send(chosen, Command::Adopt(connection));
        }
    }

    #[inline]
    fn poll(&mut self, id: usize, cx: &mut Context<'_>) -> Poll<Turn> {
        loop {
            let slot = &mut self.connections[id];
            let turn = match slot.connection.advance(cx, &mut self.tools) {
                Poll::Pending => Poll::Pending,
                Poll::Ready(Ok(Step::Busy)) => Poll::Ready(Turn::Again),
                Poll::Ready(Ok(Step::Connected(route))) => {
                    self.move_in(id, &route);
                    continue;
                }
                Poll::Ready(Ok(Step::Identified)) => {
                    if self
                        .crew
                        .home_of(&slot.connection, slot.connection.dialing_by())
                        .is_none_or(|home| home == self.index)
                    {
                        continue;
                    }
                    let mut connection = self.remove(id);
                    connection.client.deregister();
                    self.dispatch(connection);
                    return Poll::Ready(Turn::Over);
                }
                Poll::Ready(Err(reason)) => {
                    self.close(id, reason);
                    return Poll::Ready(Turn::Over);
                }
            };
            slot.waker.get_or_insert_with(|| cx.waker().clone());
            // A deadline that moved later leaves its alarm alone, so traffic costs no timer work.
            if let Some(deadline) = slot.connection.deadline()
                && slot.alarm.is_none_or(|alarm| deadline < alarm)
            {
                if let Some(later) = slot.alarm.replace(deadline) {
                    self.alarms.cancel(later, id);
                }
                self.alarms.set(deadline, id);
            }
            if !self.tools.buffers.pipes.is_empty() {
                self.plan_tidying();
            }
            return turn;
        }
    }

    pub(super) fn close(&mut self, id: usize, reason: CloseReason) {
        self.remove(id).close(reason, &self.tools);
    }

    fn remove(&mut self, id: usize) -> Box<Connection> {
        self.move_out(id);
        let slot = self.connections.remove(id);
        slot.task.abort();
        if let Some(alarm) = slot.alarm {
            self.alarms.cancel(alarm, id);
        }
        self.crew.count_out(self.index);
        self.plan_tidying();
        slot.connection
    }

    /// Returns whether more may be due.
    fn ring_some(&mut self, now: Instant) -> bool {
        for _ in 0..ALARMS_PER_TURN {
            match self.alarms.take_due(now) {
                None => return false,
                Some(TIDY) => self.tidy(),
                Some(id) => {
                    let slot = &mut self.connections[id];
                    slot.alarm = None;
                    match slot.connection.on_alarm(&mut self.tools, now) {
                        Ok(()) => slot.wake(),
                        Err(reason) => self.close(id, reason),
                    }
                }
            }
        }
        true
    }

    fn plan_tidying(&mut self) {
        if !std::mem::replace(&mut self.will_tidy, true) {
            self.alarms.set(Instant::now() + TIDY_DELAY, TIDY);
        }
    }

    fn tidy(&mut self) {
        self.will_tidy = false;
        self.tools.buffers.pipes.clear();
        if self.connections.len() < self.connections.capacity() / 8 {
            self.connections.shrink_to_fit();
        }
    }

    fn obey(&mut self, command: Command, inbox: &mut UnboundedReceiver<Command>) {
        match command {
            Command::Adopt(connection) => self.adopt(connection),
            Command::Publish {
                snapshot,
                listeners,
                done,
            } => {
                self.tools.snapshot = snapshot;
                self.listen_on(listeners);
                self.review_all(done);
            }
            Command::Review(done) => self.review_all(done),
            Command::Close {
                backends,
                reason,
                done,
            } => self.close_all(backends, reason, done),
            Command::Survey(reply) => self.survey(reply),
            Command::Pause {
                all_stopped,
                lend,
                returned,
            } => {
                // Once every worker has stopped, no connection is on its way between two.
                all_stopped.wait();
                while let Ok(command) = inbox.try_recv() {
                    self.obey(command, inbox);
                }
                let _ = lend.send(std::mem::take(&mut self.connections));
                // Blocking the thread is the point: no task may touch a socket meanwhile.
                self.connections = returned.recv().unwrap_or_default();
            }
            Command::Inherit {
                connections,
                ready,
                start,
            } => {
                let mut sockets = connections
                    .iter()
                    .flat_map(|connection| connection.sockets());
                let _ = ready.send(sockets.try_for_each(|socket| socket.register().map(drop)));
                drop(sockets);
                if start.recv().is_ok() {
                    connections
                        .into_iter()
                        .for_each(|connection| self.adopt(connection));
                }
            }
        }
    }

    fn adopt(&mut self, connection: Box<Connection>) {
        let id = self.insert(connection);
        self.review(id, Instant::now());
    }
}

impl Slot {
    pub(super) fn wake(&self) {
        if let Some(waker) = &self.waker {
            waker.wake_by_ref();
        }
    }
}
