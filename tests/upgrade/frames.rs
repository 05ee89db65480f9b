//! The handover's framing, written from its documentation and not shared with the program.

use std::io::{IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use serde_json::Value;

use crate::support::{PATIENCE, Process, Proxy, ringway};

const SPACE: usize = rustix::cmsg_space!(ScmRights(253));

pub struct Frame {
    pub message: Value,
    pub bytes: Vec<u8>,
    pub descriptors: Vec<OwnedFd>,
}

impl Frame {
    pub fn new(message: Value) -> Self {
        Self { message, bytes: Vec::new(), descriptors: Vec::new() }
    }

    pub fn kind(&self) -> &str {
        self.message.as_object().unwrap().keys().next().unwrap()
    }

    pub fn receive(mut from: &UnixStream) -> Self {
        let (mut head, mut space) = ([0; 8], [MaybeUninit::uninit(); SPACE]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::WAITALL | RecvFlags::CMSG_CLOEXEC;
        assert_eq!(
            rustix::net::recvmsg(from, &mut [IoSliceMut::new(&mut head)], &mut control, flags).unwrap().bytes,
            8
        );
        let descriptors = control.drain().flat_map(|message| match message {
            RecvAncillaryMessage::ScmRights(rights) => rights,
            _ => unreachable!(),
        });
        let descriptors = descriptors.collect();
        let [json, bytes] = [&head[..4], &head[4..]].map(|length| {
            let mut part = vec![0; u32::from_be_bytes(length.try_into().unwrap()) as usize];
            from.read_exact(&mut part).unwrap();
            part
        });
        Self { message: serde_json::from_slice(&json).unwrap(), bytes, descriptors }
    }

    pub fn send(&self, mut to: &UnixStream) -> std::io::Result<()> {
        let json = self.message.to_string().into_bytes();
        let [json_length, bytes_length] = [json.len(), self.bytes.len()].map(|length| (length as u32).to_be_bytes());
        let whole = [&json_length[..], &bytes_length, &json, &self.bytes].concat();
        let descriptors: Vec<_> = self.descriptors.iter().map(AsFd::as_fd).collect();
        let mut space = [MaybeUninit::uninit(); SPACE];
        let mut control = SendAncillaryBuffer::new(&mut space);
        assert!(control.push(SendAncillaryMessage::ScmRights(&descriptors)));
        let sent = rustix::net::sendmsg(to, &[IoSlice::new(&whole)], &mut control, SendFlags::empty())?;
        to.write_all(&whole[sent..])
    }
}

/// Starts a process that takes over from the test itself, with `text` as its file.
pub fn start_taker(directory: &Path, text: &str) -> (Process, UnixStream) {
    let _ = std::fs::remove_file(directory.join("control"));
    let listener = UnixListener::bind(directory.join("control")).unwrap();
    socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
    std::fs::write(directory.join("ringway.toml"), text).unwrap();
    let process = Process::start(ringway().args(["run", "--takeover", "--config"]).arg(directory.join("ringway.toml")));
    (process, listener.accept().unwrap().0)
}

/// Carries frames between a real old process and a real new one, so that a test can stop at any step.
pub struct Middle {
    pub old: UnixStream,
    pub new: UnixStream,
    pub successor: Process,
    last: String,
    _directory: tempfile::TempDir,
}

impl Middle {
    pub fn new(proxy: &Proxy) -> Self {
        let directory = tempfile::TempDir::new().unwrap();
        let (successor, new) = start_taker(directory.path(), &std::fs::read_to_string(&proxy.file).unwrap());
        let old = UnixStream::connect(proxy.directory.path().join("control")).unwrap();
        old.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { old, new, successor, last: String::new(), _directory: directory }
    }

    /// The next frame, and the side that it is meant for.
    pub fn next(&mut self) -> (Frame, &UnixStream) {
        let from_new = ["", "offered", "state"].contains(&self.last.as_str());
        let (from, to) = if from_new { (&self.new, &self.old) } else { (&self.old, &self.new) };
        let frame = Frame::receive(from);
        self.last = frame.kind().to_owned();
        (frame, to)
    }

    /// Passes frames on up to the first of this kind, which is returned and not passed on.
    pub fn until(&mut self, kind: &str) -> Frame {
        loop {
            let (frame, to) = self.next();
            if frame.kind() == kind {
                return frame;
            }
            frame.send(to).unwrap();
        }
    }
}
