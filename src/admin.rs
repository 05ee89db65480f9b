//! Read-only HTTP: metrics, JSON and the status page.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use crate::control::Board;

/// Serves on a thread of its own. `listener` is non-blocking.
pub(crate) fn start(_listener: TcpListener, _board: Arc<Board>) -> io::Result<()> {
    Err(io::Error::other("not built yet"))
}
