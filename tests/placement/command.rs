//! Running the offline commands on files made for the test.

use std::fs;
use std::io::{Seek, Write};
use std::process::Command;

use tempfile::TempDir;

/// A service whose backends are written as `name` or `name, more = keys`. The name gives the address.
pub fn service(backends: &[&str], ring: &str) -> String {
    let backends = backends.iter().map(|backend| {
        let (name, keys) = backend.split_once(',').unwrap_or((backend, ""));
        format!("[[service.backends]]\nname = '{name}'\naddress = '{name}.test:80'\n{keys}\n")
    });
    let backends = String::from_iter(backends);
    format!("[[service]]\nname = 'cache'\nlisten = '127.0.0.1:7000'\n{backends}[service.ring]\n{ring}\n")
}

pub struct Folder(TempDir);

pub struct Outcome {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Folder {
    pub fn with(files: &[(&str, &str)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            fs::write(folder.path().join(name), text).unwrap();
        }
        Self(folder)
    }

    /// `arguments` are separated by spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ringway"));
        command.current_dir(&self.0).args(arguments.split_whitespace());
        command
    }

    pub fn run(&self, arguments: &str, input: impl AsRef<[u8]>) -> Outcome {
        let mut stdin = tempfile::tempfile().unwrap();
        stdin.write_all(input.as_ref()).unwrap();
        stdin.rewind().unwrap();
        let output = self.command(arguments).stdin(stdin).output().unwrap();
        Outcome {
            code: output.status.code().unwrap(),
            out: String::from_utf8_lossy(&output.stdout).into(),
            err: String::from_utf8_lossy(&output.stderr).into(),
        }
    }
}

impl Outcome {
    #[track_caller]
    pub fn text(self) -> String {
        assert_eq!(self.code, 0, "{}", self.err);
        self.out
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    /// The second column of what `locate` printed.
    #[track_caller]
    pub fn backends(self) -> Vec<String> {
        let backend = |line: &str| line.rsplit_once('\t').unwrap().1.to_owned();
        self.text().lines().map(backend).collect()
    }

    #[track_caller]
    pub fn assert_fails(&self, code: i32, message: &str) {
        assert_eq!(self.code, code, "{}", self.err);
        assert!(self.err.contains(message), "{}", self.err);
    }
}

/// Distinct addresses, one a line.
pub fn clients(count: u32) -> String {
    let line = |index| format!("10.0.{}.{}\n", index / 256, index % 256);
    (0..count).map(line).collect()
}
