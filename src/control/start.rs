//! From nothing, or from another process, to serving.

use std::io;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use tokio::sync::mpsc;

use super::board::{Board, EventKind, digest};
use super::handover::{self, Inheritance};
use super::{Controller, Exit, Inputs, chores, dns, listeners, probe, successor, watch};
use crate::config::{self, Config};
use crate::logging;
use crate::proxy::Crew;
use crate::sys::descriptors;

/// Half a megabyte of kernel memory, at most.
const DESCRIPTOR_TABLE: usize = 65_536;

pub(crate) enum Origin {
    File { path: PathBuf, takeover: bool },
    Flags(Box<Config>),
}

type StartAdmin = fn(TcpListener, Arc<Board>) -> io::Result<()>;

struct Initial {
    config: Arc<Config>,
    file: Option<PathBuf>,
    contents: Vec<u8>,
    takeover: bool,
}

/// Serves until told to stop, or until another process has taken over.
pub(crate) fn run(origin: Origin, start_admin: StartAdmin) -> Result<()> {
    let initial = match origin {
        Origin::Flags(config) => Initial { config: config.into(), file: None, contents: Vec::new(), takeover: false },
        Origin::File { path, takeover } => {
            let contents = config::read(&path)?;
            Initial { config: Arc::new(config::parse(&contents, &path)?), file: Some(path), contents, takeover }
        }
    };
    descriptors::raise_limit();
    descriptors::make_room(DESCRIPTOR_TABLE);
    logging::configure(&initial.config.log);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (mut controller, inputs) = start(initial, start_admin).await?;
        if let Exit::Stopped = controller.serve(inputs).await {
            controller.sockets.remove_control_file();
        }
        Ok(())
    });
    logging::flush();
    runtime.shutdown_background();
    outcome
}

/// Everything that can fail comes before the point at which another process lets go.
async fn start(initial: Initial, start_admin: StartAdmin) -> Result<(Controller, Inputs)> {
    let Initial { config, file, contents, takeover } = initial;
    let ((reports, health), (requests, takeovers)) = (mpsc::unbounded_channel(), mpsc::channel(1));
    let inputs = Inputs::new(health, takeovers).context("cannot handle signals")?;
    let workers = config.server.workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let crew = Crew::start(workers, &reports).context("cannot start the workers")?;
    let board = Arc::new(Board::new(Arc::clone(&crew), file.clone()));
    let digest = digest(&contents);
    let watcher = watch::Watcher::start(file, digest.clone()).context("cannot watch the file")?;

    let (taker, inheritance) = match (&config.server.control_socket, takeover) {
        (Some(path), true) => {
            handover::ask(path, chores::own_descriptors(workers)).context("cannot take over")?.unzip()
        }
        (None, true) => {
            tracing::warn!("--takeover has no effect without `control_socket` in [server]");
            (None, None)
        }
        (_, false) => (None, None),
    };
    if takeover && taker.is_none() {
        tracing::info!("there is nothing to take over; starting afresh");
    }
    let Inheritance { registry, sockets, answers } = inheritance.unwrap_or_default();
    let mut controller = Controller {
        config: Arc::clone(&config),
        board: Arc::clone(&board),
        crew: Arc::clone(&crew),
        registry,
        sockets,
        dns: dns::Dns::new(answers),
        probes: probe::Probes::new(reports),
        watcher,
        successor: successor::Successor::new(),
        chores: chores::Chores::new(Instant::now()),
        stop_by: None,
    };
    let mut staged = controller.stage(Arc::clone(&config)).await?;
    if let Some(admin) = &staged.sockets.admin {
        start_admin(admin.socket.try_clone()?.into(), Arc::clone(&board)).context("cannot start the admin server")?;
    }
    let control = staged.sockets.control.as_ref().map(listeners::Control::acceptor).transpose()?;

    if let Some(taker) = taker {
        crew.publish(&staged.build.snapshot, &[]).await;
        let taken = taker
            .finish(&controller.registry, &mut staged.build, &board)
            .context("cannot take over; the old process serves on")?;
        tracing::info!(
            from_pid = taken.pid,
            connections = taken.connections,
            took_ms = taken.took.as_millis() as u64,
            "took over"
        );
        // Listeners that the new file drops are served for a moment, so that their queues are emptied.
        let snapshot = &staged.build.snapshot;
        crew.publish(snapshot, &controller.sockets.listeners(&controller.registry, snapshot)).await;
        controller.registry = staged.build.registry.clone();
        board.totals.upgrades.add(1);
        board.record(
            EventKind::Upgraded,
            None,
            format!("version {} took over {} connections", env!("CARGO_PKG_VERSION"), taken.connections),
        );
    } else {
        board.record(EventKind::Started, None, format!("version {} started", env!("CARGO_PKG_VERSION")));
    }
    controller.commit(staged).await;
    board.state().digest = digest;
    board.admin_accepts.send_replace(true);
    if let Some(control) = control {
        tokio::spawn(handover::accept_requests(control, requests));
    }
    announce(&controller);
    Ok((controller, inputs))
}

fn announce(controller: &Controller) {
    for route in &controller.board.snapshot().routes {
        for address in &route.config.listen {
            tracing::info!(service = route.config.name, %address, backends = route.members.len(), "listening");
        }
    }
    if let Some(address) = controller.config.server.admin {
        tracing::info!(url = %format_args!("http://{address}/"), "status page");
    }
    let pid = std::process::id();
    let _ = sd_notify::notify(&[NotifyState::MainPid(pid), NotifyState::Ready]);
    tracing::info!(
        version = env!("CARGO_PKG_VERSION"),
        pid,
        workers = controller.crew.len(),
        descriptor_limit = descriptors::limit(),
        "ready"
    );
}
