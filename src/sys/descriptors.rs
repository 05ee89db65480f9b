//! The descriptor limit, and passing descriptors to another process.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, ReturnFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use rustix::process::{Resource, Rlimit};

use super::os;

/// The most that Linux takes in one message.
pub(crate) const MAX_PER_MESSAGE: usize = 253;
const SPACE: usize = rustix::cmsg_space!(ScmRights(MAX_PER_MESSAGE));

pub(crate) fn limit() -> usize {
    let current = rustix::process::getrlimit(Resource::Nofile).current;
    current.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

/// Raises the soft limit to the hard one, where the system allows.
pub(crate) fn raise_limit() {
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// Grows the descriptor table ahead of need. Once a process has threads, each doubling of the table
/// stalls its caller for milliseconds.
pub(crate) fn make_room(count: usize) {
    let highest = count.min(limit()).saturating_sub(1);
    let _ = rustix::io::fcntl_dupfd_cloexec(io::stderr(), highest.try_into().unwrap_or(0));
}

/// Sends some of `bytes`, with all of `descriptors` attached to the first.
pub(crate) fn send(socket: impl AsFd, bytes: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); SPACE];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() && !control.push(SendAncillaryMessage::ScmRights(descriptors)) {
        return Err(io::Error::other("too many descriptors for one message"));
    }
    let bytes = [IoSlice::new(bytes)];
    Ok(retry_on_intr(|| rustix::net::sendmsg(&socket, &bytes, &mut control, SendFlags::empty()))?)
}

/// Receives some bytes, and adds any descriptors that came with them to `descriptors`.
pub(crate) fn receive(socket: impl AsFd, buffer: &mut [u8], descriptors: &mut Vec<OwnedFd>) -> io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); SPACE];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let mut buffer = [IoSliceMut::new(buffer)];
    let received = retry_on_intr(|| rustix::net::recvmsg(&socket, &mut buffer, &mut control, os::RECEIVE_CLOEXEC))?;
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = message {
            descriptors.extend(rights);
        }
    }
    if received.flags.contains(ReturnFlags::CTRUNC) {
        return Err(io::Error::other("out of file descriptors; raise the limit (ulimit -n)"));
    }
    Ok(received.bytes)
}
