//! Reports as text. They only ever append, so they read the same in a pipe; a terminal adds colour and a live line.

use std::io::{self, IsTerminal, Write};

use anyhow::Result;

use super::report::{Report, Tally};

/// Columns for a bar that stands for every client.
const BAR: usize = 40;
const ERASE_LINE: &str = "\r\x1b[K";

const BOLD: &str = "1";
const DIM: &str = "2";
const RED: &str = "31";
const GREEN: &str = "32";
const YELLOW: &str = "33";
const CYAN: &str = "36";

pub(super) struct Screen {
    json: bool,
    terminal: bool,
    colour: bool,
}

impl Screen {
    pub(super) fn new(json: bool) -> Self {
        let dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        let terminal = io::stdout().is_terminal() && !dumb && !json;
        Self { json, terminal, colour: terminal && std::env::var_os("NO_COLOR").is_none() }
    }

    pub(super) fn show(&mut self, report: &Report) -> Result<()> {
        let text = if self.json { serde_json::to_string(report)? } else { self.lines(report).join("\n") + "\n" };
        self.erase()?;
        Ok(writeln!(io::stdout(), "{text}")?)
    }

    /// Shows that the clients are still visiting.
    pub(super) fn tick(&mut self, visits: u64) -> io::Result<()> {
        if !self.terminal {
            return Ok(());
        }
        let text = format!("{visits} visits so far. Waiting for a save; Ctrl-C ends the demo.");
        let mut out = io::stdout();
        write!(out, "{ERASE_LINE}{}", self.paint(DIM, &text))?;
        out.flush()
    }

    fn erase(&self) -> io::Result<()> {
        let mut out = io::stdout();
        if self.terminal {
            out.write_all(ERASE_LINE.as_bytes())?;
        }
        out.flush()
    }

    fn lines(&self, report: &Report) -> Vec<String> {
        let mut lines = Vec::new();
        match report {
            Report::Started { file, proxy, status_page, tally } => {
                let clients = tally.clients;
                let title = format!("Ringway is keeping {clients} clients on 3 backends.");
                lines.extend([self.paint(BOLD, &title), String::new()]);
                lines.extend(self.table(tally));
                lines.extend([
                    String::new(),
                    format!("  Proxy        http://{proxy}/"),
                    format!("  Status page  {}", self.paint(CYAN, status_page)),
                    format!("  File         {}", self.paint(CYAN, file)),
                    String::new(),
                    "Edit that file: remove the # before delta, and save.".into(),
                ]);
            }
            Report::Changed { causes, moved, modulo_would_move, tally } => {
                lines.extend(causes.iter().map(|cause| self.paint(BOLD, cause)));
                if causes.is_empty() {
                    lines.push(self.paint(BOLD, "Clients have moved with no save."));
                }
                lines.push(String::new());
                lines.extend(self.table(tally));
                let line = |label, count, colour| {
                    let (clients, bar) = (tally.clients, self.bar(colour, count, tally.clients));
                    let share = percent(count, clients);
                    format!("  {label:<17} {count:>4} of {clients} {share}  {bar}")
                };
                lines.extend([
                    String::new(),
                    line("Really moved", *moved, GREEN),
                    line("Modulo would move", *modulo_would_move, RED),
                ]);
            }
            Report::Rejected { diagnostic } => {
                let title = "That save was not applied. The last good file goes on serving.";
                lines.extend([self.paint(YELLOW, title), String::new()]);
                lines.extend(diagnostic.trim_end().lines().map(str::to_owned));
            }
        }
        lines.iter().map(|line| line.trim_end().into()).collect()
    }

    fn table(&self, tally: &Tally) -> Vec<String> {
        let row = |name: &str, count: usize, change: &str, colour| {
            let share = percent(count, tally.clients);
            let bar = self.bar(colour, count, tally.clients);
            format!("  {name:<9} {count:>4} {share} {change:<10} {bar}")
        };
        let mut rows = Vec::new();
        for backend in &tally.backends {
            let change = match (backend.arrived, backend.left) {
                (0, 0) => String::new(),
                (arrived, 0) => format!(" +{arrived}"),
                (0, left) => format!(" -{left}"),
                (arrived, left) => format!(" +{arrived} -{left}"),
            };
            let mut row = row(backend.name, backend.clients, &change, CYAN);
            if let Some(note) = &backend.note {
                row += &self.paint(DIM, note);
            }
            rows.push(row);
        }
        if tally.unanswered > 0 {
            rows.push(row("no answer", tally.unanswered, "", RED));
        }
        rows
    }

    fn bar(&self, colour: &str, count: usize, of: usize) -> String {
        let block = if self.terminal { "■" } else { "#" };
        match (count * BAR).div_ceil(of) {
            0 => String::new(),
            length => self.paint(colour, &block.repeat(length)) + " ",
        }
    }

    fn paint(&self, style: &str, text: &str) -> String {
        if self.colour { format!("\x1b[{style}m{text}\x1b[0m") } else { text.to_owned() }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = self.erase();
    }
}

fn percent(count: usize, of: usize) -> String {
    format!("{:>4.0}%", 100.0 * count as f64 / of as f64)
}
