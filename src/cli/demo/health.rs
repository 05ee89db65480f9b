//! The image's health check. It must not fail merely because the last save was a bad one.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::config;

const PATIENCE: Duration = Duration::from_secs(2);
/// The state of a listener in /proc/net/tcp.
const LISTEN: &str = "0A";

#[derive(clap::Args)]
pub(super) struct Args {
    /// The file whose `admin` address to ask; with none, any listener of this user will do
    #[arg(short, long, env = "RINGWAY_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

pub(super) async fn run(args: &Args) -> Result<()> {
    let config = args.config.as_deref().map(config::load);
    match config.and_then(|config| config.ok()?.server.admin) {
        Some(admin) => {
            tokio::time::timeout(PATIENCE, ask(admin)).await.with_context(|| format!("{admin} does not answer"))?
        }
        None => find_listener(),
    }
}

async fn ask(mut admin: SocketAddr) -> Result<()> {
    if admin.ip().is_unspecified() {
        admin.set_ip(match admin {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        });
    }
    let mut stream = match TcpStream::connect(admin).await {
        // A save that changes `admin` is rejected, so the file may name a port that was never opened.
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => return find_listener(),
        stream => stream.with_context(|| format!("cannot reach {admin}"))?,
    };
    let request = format!("GET /healthz HTTP/1.1\r\nHost: {admin}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).await?;
    let mut start = [0; 12];
    let read = stream.read_exact(&mut start).await;
    ensure!(read.is_ok() && start.ends_with(b" 200"), "http://{admin}/healthz does not answer with 200");
    Ok(())
}

/// Only this user's count, because Docker's name server listens in the container too.
fn find_listener() -> Result<()> {
    let user = rustix::process::geteuid().as_raw().to_string();
    let table = |path| std::fs::read_to_string(path).unwrap_or_default();
    let sockets = table("/proc/net/tcp") + &table("/proc/net/tcp6");
    let is_ours = |socket: &str| {
        let fields: Vec<_> = socket.split_whitespace().collect();
        matches!(fields[..], [_, _, _, LISTEN, _, _, _, owner, ..] if owner == user)
    };
    ensure!(sockets.lines().any(is_ours), "nothing is listening");
    Ok(())
}
