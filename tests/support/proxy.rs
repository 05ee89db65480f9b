//! The real binary, serving a file in a directory of its own.

use std::io::Write;
use std::net::TcpStream;
use std::ops::{Deref, DerefMut, Range};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::{Port, Process, Stream, client, connect, connect_from};

pub const RINGWAY: &str = env!("CARGO_BIN_EXE_ringway");

/// A command for the binary under test, which `RINGWAY_UNDER_TEST` can name.
pub fn ringway() -> Command {
    let mut command = Command::new(std::env::var_os("RINGWAY_UNDER_TEST").unwrap_or(RINGWAY.into()));
    command.env_remove("RUST_LOG").env_remove("RINGWAY_CONFIG").env_remove("NOTIFY_SOCKET");
    command
}

/// In the texts that it takes, `LISTEN` stands for the proxy's quoted address and `PORT` for its port.
pub struct Proxy {
    pub process: Process,
    pub port: Port,
    pub file: PathBuf,
    pub directory: TempDir,
}

impl Proxy {
    pub fn start(text: &str) -> Self {
        Self::start_with(text, |_| {})
    }

    /// `adjust` may change the command, or what is on disk, before the start.
    pub fn start_with(text: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let (port, directory) = (Port::new(), TempDir::new().unwrap());
        let file = directory.path().join("ringway.toml");
        std::fs::write(&file, fill(text, &port)).unwrap();
        let mut command = ringway();
        adjust(command.args(["run", "--config"]).arg(&file).current_dir(directory.path()));
        let process = Process::start(&mut command);
        process.wait_for("ready");
        Self { process, port, file, directory }
    }

    /// One service on `LISTEN`. `rest` is further keys of the service, then tables.
    pub fn service(backends: &str, rest: &str) -> String {
        format!("[[service]]\nlisten = LISTEN\nbackends = {backends}\n{rest}\n")
    }

    pub fn fill(&self, text: &str) -> String {
        fill(text, &self.port)
    }

    /// Replaces the file, without waiting.
    pub fn write(&self, text: &str) {
        let draft = self.file.with_extension("new");
        std::fs::write(&draft, self.fill(text)).unwrap();
        std::fs::rename(draft, &self.file).unwrap();
    }

    /// Replaces the file, and returns the log line that says it applied.
    #[track_caller]
    pub fn save(&self, text: &str) -> String {
        self.write(text);
        self.wait_for("reloaded")
    }

    /// Starts a process that takes over from this one, without waiting.
    pub fn successor(&self) -> Process {
        Process::start(ringway().args(["run", "--takeover", "--config"]).arg(&self.file))
    }

    /// Puts a new process in this one's place, and returns the old one, ended.
    #[track_caller]
    pub fn upgrade(&mut self) -> Process {
        let successor = self.successor();
        successor.wait_for("took over");
        successor.wait_for("ready");
        let mut old = std::mem::replace(&mut self.process, successor);
        assert!(old.exit_status().success());
        old
    }

    #[track_caller]
    pub fn connect(&self) -> TcpStream {
        connect(self.port.address())
    }

    /// Connects as the nth client, and reads a greeting backend's name. `None` if it is refused.
    #[track_caller]
    pub fn open(&self, nth: usize) -> Option<(String, TcpStream)> {
        let stream = match connect_from(client(nth), self.port.address()) {
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => return None,
            stream => stream.unwrap(),
        };
        Some((stream.line()?, stream))
    }

    /// The backend that each of these clients reaches.
    #[track_caller]
    pub fn visit(&self, clients: Range<usize>) -> Vec<String> {
        clients.map(|nth| self.open(nth).unwrap_or_else(|| panic!("client {nth} was refused")).0).collect()
    }

    /// Where `locate` puts these clients under a file with this text.
    pub fn locate(&self, text: &str, clients: Range<usize>) -> Vec<String> {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(self.fill(text).as_bytes()).unwrap();
        let mut command = ringway();
        command.args(["locate", "--config"]).arg(file.path()).args(clients.map(|nth| client(nth).to_string()));
        let output = command.stderr(Stdio::inherit()).output().unwrap();
        assert!(output.status.success());
        let lines = String::from_utf8(output.stdout).unwrap();
        lines.lines().map(|line| line.split_once('\t').unwrap().1.to_owned()).collect()
    }
}

fn fill(text: &str, port: &Port) -> String {
    text.replace("LISTEN", &format!("\"{port}\"")).replace("PORT", &port.number.to_string())
}

impl Deref for Proxy {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Proxy {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
