//! Moving listeners, open connections and state to a new process. `docs/handover.md` has the protocol.

mod format;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod give;
mod take;
mod wire;

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use sd_notify::NotifyState;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;

use self::format::{Hello, Message};
use self::wire::Wire;
use super::reload::off_thread;
use super::{Controller, successor};
use crate::logging::throttled;

pub(super) use take::{Inheritance, ask};

const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
const ADMIN_WAIT: Duration = Duration::from_millis(200);

/// Closing thousands of sockets takes CPU that the new process first needs for catching up.
const EXIT_DELAY: Duration = Duration::from_millis(150);

/// A process that asks to take over.
pub(super) struct Request {
    wire: Wire,
    hello: Hello,
}

/// Greetings are read here, so that a silent peer does not hold up the control task.
pub(super) async fn accept_requests(listener: UnixListener, requests: mpsc::Sender<Request>) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let requests = requests.clone();
        tokio::spawn(async move {
            match greet(stream).await {
                Ok(request) => drop(requests.send(request).await),
                // A plain start connects and leaves, to see whether the socket is stale.
                Err(error) if wire::is_hang_up(&error) => {}
                Err(error) => throttled!(error = format!("{error:#}"), "refused a connection to the control socket"),
            }
        });
    }
}

async fn greet(stream: UnixStream) -> Result<Request> {
    let mut wire = open(stream, HELLO_TIMEOUT)?;
    off_thread(move || match wire.receive()?.message {
        Message::Hello(hello) => Ok(Request { wire, hello }),
        _ => bail!("it did not start with a greeting"),
    })
    .await
}

/// Each side gives the other its clients' connections to keep, so each checks who the other is.
fn open(stream: UnixStream, timeout: Duration) -> Result<Wire> {
    let (theirs, ours) = (stream.peer_cred()?.uid(), rustix::process::geteuid().as_raw());
    ensure!(
        theirs == ours,
        "the other process runs as user {theirs} and this one as user {ours}; they must be the same"
    );
    Ok(Wire::new(stream.into_std()?, timeout)?)
}

impl Controller {
    /// Returns whether the other process now serves, in which case this one must exit. `stop` calls the
    /// handover off, if it can still be.
    pub(super) async fn hand_over(&mut self, request: Request, stop: impl Future<Output = ()>) -> bool {
        let (pid, hang_up) = (request.hello.pid, request.wire.hang_up_later());
        let estate = give::Estate {
            registry: self.registry.clone(),
            sockets: self.sockets.clone(),
            answers: self.dns.answers().clone(),
            board: self.board.clone(),
        };
        let mut giving = std::pin::pin!(off_thread(move || estate.give(request)));
        let (outcome, stopping) = tokio::select! {
            outcome = &mut giving => (outcome, false),
            () = stop => {
                hang_up();
                (giving.await, true)
            }
        };
        match outcome {
            Ok(connections) => {
                if self.successor.is(pid) {
                    let _ = sd_notify::notify(&[NotifyState::MainPid(pid)]);
                }
                tracing::info!(to_pid = pid, connections, "handed over; exiting");
                // Blocking, so that this process accepts and probes no more.
                std::thread::sleep(EXIT_DELAY);
                true
            }
            Err(error) => {
                self.board.admin_accepts.send_replace(true);
                if self.successor.is(pid) {
                    self.successor.abandon();
                }
                successor::report_failure(&self.board, &error);
                if stopping {
                    self.begin_stop().await;
                }
                false
            }
        }
    }
}
