//! The answers of `locate`, written as they come.

use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

pub(super) struct Output {
    out: BufWriter<StdoutLock<'static>>,
    format: Format,
}

enum Format {
    /// Tab-separated, each client byte for byte.
    Pipe,
    /// Tab-separated, with control characters escaped.
    Terminal,
    /// An array, one answer a line.
    Json { opened: bool },
}

#[derive(serde::Serialize)]
struct Answer<'a> {
    client: &'a str,
    backend: &'a str,
}

impl Output {
    pub(super) fn new(json: bool) -> Self {
        let stdout = io::stdout();
        let format = match (json, stdout.is_terminal()) {
            (true, _) => Format::Json { opened: false },
            (false, true) => Format::Terminal,
            (false, false) => Format::Pipe,
        };
        let out = BufWriter::new(stdout.lock());
        Self { out, format }
    }

    pub(super) fn answer(&mut self, client: &[u8], backend: &str) -> io::Result<()> {
        match &mut self.format {
            Format::Pipe => {
                [client, b"\t", backend.as_bytes(), b"\n"].iter().try_for_each(|part| self.out.write_all(part))
            }
            Format::Terminal => {
                let client = String::from_utf8_lossy(client);
                writeln!(self.out, "{}\t{backend}", client.escape_debug())
            }
            Format::Json { opened } => {
                let before = if std::mem::replace(opened, true) { ',' } else { '[' };
                write!(self.out, "{before}\n  ")?;
                let client = &String::from_utf8_lossy(client);
                Ok(serde_json::to_writer(&mut self.out, &Answer { client, backend })?)
            }
        }
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        if let Format::Json { opened } = self.format {
            writeln!(self.out, "{}", if opened { "\n]" } else { "[]" })?;
        }
        self.flush()
    }
}
