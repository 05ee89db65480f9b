//! One worker: its table of connections, and the tasks that drive them.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use slab::Slab;

use tokio::task::{spawn_local, yield_now};

use super::HealthReports;
use super::accept::Accepting;
use super::alarms::Alarms;
use super::command::Command;
use super::connection::{Connection, Step};
use super::crew::Crew;
use super::flow::Buffers;
use super::pipes::Pool;
use crate::routing::{CloseReason, Snapshot};
use crate::sys::{KEYS, Poller};

/// Events, alarms and turns go by key. Connections have those below this, and listeners the rest.
pub(super) const FIRST_LISTENER: usize = KEYS / 2;
const INBOX: usize = KEYS - 1;
/// How long a worker that has just had traffic waits for more before it parks in the runtime.
const LINGER: Duration = Duration::from_millis(100);
/// The alarm that releases spare pipes and table space.
const TIDY: usize = usize::MAX;
const TIDY_DELAY: Duration = Duration::from_secs(1);
const ALARMS_PER_TURN: usize = 64;

pub(super) struct Worker {
    this: Weak<RefCell<Worker>>,
    index: usize,
    pub crew: Arc<Crew>,
    pub poller: Poller,
    pub tools: Tools,
    pub connections: Slab<Slot>,
    pub listeners: Slab<Accepting>,
    /// The connections of `evict` services, by service and client.
    pub residents: BTreeSet<(u64, IpAddr, usize)>,
    pub alarms: Alarms,
    /// Keys that are due a turn. One whose owner has gone costs its successor a needless poll.
    ready: VecDeque<usize>,
    /// Of the task that gives turns.
    waker: Option<Waker>,
    /// Each spawned task holds a clone.
    errands: Rc<()>,
    pub inbox: Receiver<Command>,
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
    alarm: Option<Instant>,
    is_ready: bool,
}

/// A panic in either task ends both, since a worker is no use without one.
pub(super) async fn run(worker: Rc<RefCell<Worker>>) {
    tokio::select! {
        _ = spawn_local(give_turns(Rc::clone(&worker))) => {}
        _ = spawn_local(ring_alarms(Rc::clone(&worker))) => {}
    }
}

async fn give_turns(worker: Rc<RefCell<Worker>>) {
    loop {
        poll_fn(|cx| worker.borrow_mut().poll_ready(cx)).await;
        worker.borrow_mut().work_while_busy();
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
    pub(super) fn new(
        index: usize,
        crew: Arc<Crew>,
        reports: HealthReports,
        inbox: Receiver<Command>,
    ) -> io::Result<Rc<RefCell<Self>>> {
        let poller = Poller::new()?;
        crew.install_doorbell(index, poller.doorbell(INBOX)?);
        let buffers = Buffers::new(Pool::new(Arc::clone(&crew)));
        Ok(Rc::new_cyclic(|this| {
            RefCell::new(Self {
                this: this.clone(),
                index,
                crew,
                poller,
                tools: Tools { buffers, snapshot: Arc::default(), reports, next_source: index },
                connections: Slab::new(),
                listeners: Slab::new(),
                residents: BTreeSet::new(),
                alarms: Alarms::default(),
                ready: VecDeque::new(),
                waker: None,
                errands: Rc::new(()),
                inbox,
                will_tidy: false,
            })
        }))
    }

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.waker.get_or_insert_with(|| cx.waker().clone());
        if self.ready.is_empty() { self.poller.poll_ready(cx) } else { Poll::Ready(()) }
    }

    /// Gives rounds of turns until traffic pauses or another task needs the thread. Going back through the
    /// runtime for each batch of events would double the calls that fetch them.
    fn work_while_busy(&mut self) {
        let mut wait = Duration::ZERO;
        while self.poller.fetch(wait) || !self.ready.is_empty() {
            self.give_round();
            let now = Instant::now();
            self.tools.buffers.end_round(now);
            self.ring_some(now);
            if Rc::strong_count(&self.errands) > 1 {
                return;
            }
            wait = match self.ready.is_empty() {
                true => self.alarms.time_left(now).map_or(LINGER, |left| left.min(LINGER)),
                false => Duration::ZERO,
            };
        }
    }

    fn give_round(&mut self) {
        // Those with new events go first, ahead of bulk streams that are back for more.
        let returning = self.ready.len();
        self.notice_events();
        self.ready.rotate_left(returning);
        for _ in 0..self.ready.len() {
            let Some(key) = self.ready.pop_front() else {
                break;
            };
            let has_more = match key {
                INBOX => {
                    self.obey_all();
                    false
                }
                FIRST_LISTENER.. => self.run_listener(key - FIRST_LISTENER),
                _ => self.run_connection(key),
            };
            if has_more {
                self.enqueue(key);
            }
        }
    }

    fn notice_events(&mut self) {
        for (key, event) in self.poller.events() {
            let was_ready = match key {
                INBOX => Some(false),
                FIRST_LISTENER.. => self.listeners.get(key - FIRST_LISTENER).map(|accepting| {
                    accepting.socket.notice(event);
                    self.ready.contains(&key)
                }),
                _ => self.connections.get_mut(key).map(|slot| {
                    slot.connection.sockets().for_each(|socket| socket.notice(event));
                    std::mem::replace(&mut slot.is_ready, true)
                }),
            };
            if was_ready == Some(false) {
                self.ready.push_back(key);
            }
        }
    }

    fn enqueue(&mut self, key: usize) {
        if self.connections.get_mut(key).is_none_or(|slot| !std::mem::replace(&mut slot.is_ready, true)) {
            self.ready.push_back(key);
        }
    }

    /// Gives this key a turn soon.
    pub(super) fn wake(&mut self, key: usize) {
        self.enqueue(key);
        if let Some(waker) = &self.waker {
            waker.wake_by_ref();
        }
    }

    /// Starts a task that uses this worker.
    pub(super) fn spawn<F: Future<Output = ()> + 'static>(&self, task: impl FnOnce(Rc<RefCell<Self>>) -> F) {
        if let Some(task) = self.this.upgrade().map(task) {
            let errand = Rc::clone(&self.errands);
            spawn_local(async move {
                task.await;
                drop(errand);
            });
        }
    }

    /// Takes a connection that is already counted in this worker's load.
    pub(super) fn insert(&mut self, connection: Box<Connection>) -> usize {
        self.connections.insert(Slot { connection, resident: None, alarm: None, is_ready: false })
    }

    /// Gives a new connection to the worker that should serve it.
    pub(super) fn dispatch(&mut self, connection: Box<Connection>) {
        let chosen = self
            .crew
            .home_of(&connection, connection.dialing_by())
            .unwrap_or_else(|| self.crew.least_loaded(self.index));
        self.crew.count_in(chosen);
        if chosen != self.index {
            return self.crew.send(chosen, Command::Adopt(connection));
        }
        let id = self.insert(connection);
        if self.run_connection(id) {
            self.wake(id);
        }
    }

    /// Returns whether it has more to do.
    fn run_connection(&mut self, id: usize) -> bool {
        while let Some(slot) = self.connections.get_mut(id) {
            slot.is_ready = false;
            let step = slot.connection.advance(self.poller.watcher(id), &mut self.tools);
            match step {
                Poll::Pending | Poll::Ready(Ok(Step::Busy)) => {
                    self.set_alarms(id);
                    return step.is_ready();
                }
                Poll::Ready(Ok(Step::Connected(route))) => self.move_in(id, &route),
                Poll::Ready(Ok(Step::Identified)) => {
                    if self
                        .crew
                        .home_of(&slot.connection, slot.connection.dialing_by())
                        .is_some_and(|home| home != self.index)
                    {
                        let connection = self.remove(id);
                        connection.client.deregister(&self.poller);
                        self.dispatch(connection);
                    }
                }
                Poll::Ready(Err(reason)) => self.close(id, reason),
            }
        }
        false
    }

    #[inline]
    fn set_alarms(&mut self, id: usize) {
        let slot = &mut self.connections[id];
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
    }

    pub(super) fn close(&mut self, id: usize, reason: CloseReason) {
        self.remove(id).close(reason, &self.tools);
    }

    fn remove(&mut self, id: usize) -> Box<Connection> {
        self.move_out(id);
        let slot = self.connections.remove(id);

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
                Some(key @ FIRST_LISTENER..) => {
                    if let Some(accepting) = self.listeners.get_mut(key - FIRST_LISTENER) {
                        accepting.paused = false;
                        self.wake(key);
                    }
                }
                Some(id) => {
                    let slot = &mut self.connections[id];
                    slot.alarm = None;
                    match slot.connection.on_alarm(&mut self.tools, now) {
                        Ok(()) => self.wake(id),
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
            self.ready.shrink_to_fit();
        }
    }
}
