//! `ringway demo`, and the parts of it that the containers run.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod parts;
mod whole;

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::mpsc::{self, Receiver};

use support::{PATIENCE, Process, ringway};

/// A running `ringway demo`, whose standard output is read line by line.
struct Demo {
    process: Process,
    lines: Receiver<String>,
    /// Its temporary folder.
    scratch: tempfile::TempDir,
}

impl Demo {
    fn start(arguments: &[&str]) -> Self {
        let (scratch, mut command) = (tempfile::tempdir().unwrap(), ringway());
        command.arg("demo").args(arguments);
        command.env("TMPDIR", scratch.path()).stdout(Stdio::piped());
        let mut process = Process::start(&mut command);
        let out = BufReader::new(process.child.stdout.take().unwrap());
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || out.lines().try_for_each(|line| sender.send(line.ok()?).ok()));
        Self { process, lines, scratch }
    }

    /// The next line with this text.
    #[track_caller]
    fn line(&self, text: &str) -> String {
        let deadline = std::time::Instant::now() + PATIENCE;
        loop {
            let left = deadline.saturating_duration_since(std::time::Instant::now());
            match self.lines.recv_timeout(left) {
                Ok(line) if line.contains(text) => return line,
                Ok(_) => {}
                Err(error) => panic!("{text:?} was not printed: {error}"),
            }
        }
    }
}
