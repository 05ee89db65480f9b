//! Accepting. Each listener is one socket served by one worker, which deals connections out evenly.

use std::cell::RefCell;
use std::future::poll_fn;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::io::Errno;
use tokio::task::AbortHandle;

use super::worker::Worker;
use super::{Connection, Listener};
use crate::logging::throttled;
use crate::sys::{Socket, net, os};

/// A flood of connects must leave turns for the connections that are open.
const ACCEPTS_PER_TURN: usize = 32;
const SHORTAGE_PAUSE: Duration = Duration::from_millis(25);
const LARGEST_BACKLOG: usize = 65_535;

pub(super) struct Accepting {
    listener: Listener,
    socket: Rc<Socket<Arc<OwnedFd>>>,
    task: AbortHandle,
}

async fn accept_forever(worker: Rc<RefCell<Worker>>, key: usize) {
    loop {
        match poll_fn(|cx| worker.borrow_mut().poll_accept(key, cx)).await {
            Ok(()) => tokio::task::yield_now().await,
            Err(error) => {
                // Clients wait in the listener's queue meanwhile.
                throttled!(%error, "not accepting for now; if descriptors are short, raise the limit (ulimit -n)");
                tokio::time::sleep(SHORTAGE_PAUSE).await;
            }
        }
    }
}

impl Worker {
    pub(super) fn listen_on(&mut self, mut wanted: Vec<Listener>) {
        let keys: Vec<_> = self.listeners.iter().map(|(key, _)| key).collect();
        for key in keys {
            let current = &mut self.listeners[key].listener;
            match wanted
                .iter()
                .position(|listener| Arc::ptr_eq(&listener.socket, &current.socket))
            {
                Some(found) => *current = wanted.swap_remove(found),
                None => {
                    // Closing would reset the connections that the kernel has already accepted.
                    let _ = (0..LARGEST_BACKLOG).try_for_each(|_| self.accept(key));
                    self.listeners.remove(key).task.abort();
                }
            }
        }
        for listener in wanted {
            let key = self.listeners.vacant_key();
            let task = Self::spawn(&self.this, |worker| accept_forever(worker, key));
            let socket = Rc::new(Socket::new(Arc::clone(&listener.socket)));
            self.listeners.insert(Accepting {
                listener,
                socket,
                task,
            });
        }
    }

    fn poll_accept(&mut self, key: usize, cx: &mut Context<'_>) -> Poll<Result<(), Errno>> {
        let socket = Rc::clone(&self.listeners[key].socket);
        for _ in 0..ACCEPTS_PER_TURN {
            let mut readiness = ready!(socket.poll_readable(cx))?;
            // Accepting with no descriptor left for the backend would only lose the client.
            let accepted = if self.crew.is_full() {
                Err(Errno::MFILE)
            } else {
                self.accept(key)
            };
            if !net::has_waiting(socket.as_fd()) {
                readiness.clear_ready();
            } else if let Err(error) = accepted.or_else(|error| {
                if error == Errno::AGAIN {
                    Ok(())
                } else {
                    Err(error)
                }
            }) {
                self.tools.buffers.pipes.clear();
                return Poll::Ready(Err(error));
            }
        }
        Poll::Ready(Ok(()))
    }

    fn accept(&mut self, key: usize) -> Result<(), Errno> {
        let listener = &self.listeners[key].listener;
        match os::accept(listener.socket.as_fd()) {
            Ok((socket, peer)) => {
                if let Some(connection) = Connection::admit(
                    socket,
                    net::canonical(peer),
                    &listener.route,
                    &mut self.tools,
                ) {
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
