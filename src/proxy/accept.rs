//! Accepting. Each listener is one socket served by one worker, which deals connections out evenly.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::worker::{FIRST_LISTENER, Worker};
use super::{Connection, Listener};
use crate::logging::throttled;
use crate::sys::{Socket, net, os};

/// A flood of connects must leave turns for the connections that are open.
const ACCEPTS_PER_TURN: usize = 32;
const SHORTAGE_PAUSE: Duration = Duration::from_millis(25);
const LARGEST_BACKLOG: usize = 65_535;

pub(super) struct Accepting {
    listener: Listener,
    pub socket: Socket<Arc<OwnedFd>>,
    pub paused: bool,
}

impl Worker {
    pub(super) fn listen_on(&mut self, mut wanted: Vec<Listener>) {
        let indices: Vec<_> = self.listeners.iter().map(|(index, _)| index).collect();
        for index in indices {
            let current = &mut self.listeners[index].listener;
            match wanted.iter().position(|listener| Arc::ptr_eq(&listener.socket, &current.socket)) {
                Some(found) => *current = wanted.swap_remove(found),
                None => {
                    self.listeners[index].socket.deregister(&self.poller);
                    // Closing would reset the connections that the kernel has already accepted.
                    let _ = (0..LARGEST_BACKLOG).try_for_each(|_| self.accept(index));
                    net::stop_listening(self.listeners.remove(index).socket.as_fd());
                }
            }
        }
        for listener in wanted {
            let socket = Socket::new(Arc::clone(&listener.socket));
            let index = self.listeners.insert(Accepting { listener, socket, paused: false });
            self.wake(FIRST_LISTENER + index);
        }
    }

    /// Returns whether it has more to do.
    pub(super) fn run_listener(&mut self, index: usize) -> bool {
        if self.listeners.get(index).is_none_or(|accepting| accepting.paused) {
            return false;
        }
        self.accept_some(index).unwrap_or_else(|error| {
            // Clients wait in the listener's queue meanwhile.
            throttled!(%error, "not accepting for now; if descriptors are short, raise the limit (ulimit -n)");
            self.tools.buffers.pipes.clear();
            self.listeners[index].paused = true;
            self.alarms.set(Instant::now() + SHORTAGE_PAUSE, FIRST_LISTENER + index);
            false
        })
    }

    fn accept_some(&mut self, index: usize) -> Result<bool, Errno> {
        let watcher = self.poller.watcher(FIRST_LISTENER + index);
        if self.listeners[index].socket.poll_readable(watcher)? == Poll::Pending {
            return Ok(false);
        }
        for _ in 0..ACCEPTS_PER_TURN {
            // Accepting with no descriptor left for the backend would only lose the client.
            let accepted = if self.crew.is_full() { Err(Errno::MFILE) } else { self.accept(index) };
            let socket = &self.listeners[index].socket;
            if accepted == Err(Errno::AGAIN) || !net::has_waiting(socket.as_fd()) {
                socket.clear_readable();
                return Ok(false);
            }
            accepted?;
        }
        Ok(true)
    }

    fn accept(&mut self, index: usize) -> Result<(), Errno> {
        let listener = &self.listeners[index].listener;
        match os::accept(listener.socket.as_fd()) {
            Ok((socket, peer)) => {
                if let Some(connection) =
                    Connection::admit(socket, net::canonical(peer), &listener.route, &mut self.tools)
                {
                    self.dispatch(connection);
                }
                Ok(())
            }
            // That client is gone; the next is not affected.
            Err(Errno::CONNABORTED | Errno::PROTO | Errno::INTR) => Ok(()),
            Err(error) => Err(error),
        }
    }
}
