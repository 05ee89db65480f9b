//! `ringway locate`: the backend of each client.

pub(super) mod address;
pub(super) mod input;
pub(super) mod offline;
mod output;

use std::io::{self, Write};
use std::net::IpAddr;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};

use super::status::client;
use super::{ConfigArg, ServiceArg, Usage};
use crate::config;
use input::Lines;
use offline::Offline;
use output::Output;

/// How many bad lines are quoted before the rest are only counted.
const MAX_COMPLAINTS: usize = 20;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    #[command(flatten)]
    service: ServiceArg,
    /// Hash each client as it is written, as a key and not as an address
    #[arg(long)]
    text: bool,
    /// Ask the running proxy, so that health, discovered backends and kept clients count
    #[arg(long, conflicts_with = "text")]
    live: bool,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
    /// Client addresses; without any, one is read from each line of standard input
    #[arg(value_name = "CLIENT")]
    clients: Vec<String>,
}

pub(super) fn run(args: Args) -> Result<ExitCode> {
    if args.live {
        return ask_the_proxy(&args);
    }
    let config = config::load(&args.config.config)?;
    let service = args.service.pick(&config)?;
    offline::mention_discoveries(service);
    let offline = Offline::of(service)?;
    answer_all(&args, |key| {
        let backend = match key {
            Key::Address(address) => offline.locate_ip(address),
            Key::Text(text) => offline.locate(text),
        };
        backend.with_context(|| offline::no_backend(service)).map(Some)
    })
}

/// A client that the proxy would refuse gets no answer. It fails the command, once the rest have theirs.
fn ask_the_proxy(args: &Args) -> Result<ExitCode> {
    let proxy = client::Client::for_file(&args.config.config)?;
    let mut refused = false;
    let code = answer_all(args, |key| {
        let Key::Address(address) = key else {
            bail!("the proxy places only addresses");
        };
        let location = proxy.locate(address, args.service.service.as_deref())?;
        if let Some(reason) = location.refused {
            refused = true;
            let reason = config::printable(&reason);
            writeln!(io::stderr(), "error: {address} would be refused: {reason}")?;
        }
        Ok(location.backend.as_deref().map(config::printable))
    })?;
    Ok(if refused { ExitCode::FAILURE } else { code })
}

/// What is hashed for a client.
#[derive(Clone, Copy)]
enum Key<'a> {
    Address(IpAddr),
    Text(&'a [u8]),
}

/// Prints the name that `locate` gives for each argument, or else for each line of input.
fn answer_all<N: AsRef<str>>(args: &Args, mut locate: impl FnMut(Key) -> Result<Option<N>>) -> Result<ExitCode> {
    let clients = (args.clients.iter())
        .map(|client| Client::parse(client.as_bytes(), args.text).map_err(Usage))
        .collect::<Result<Vec<_>, _>>()?;
    let mut output = Output::new(args.json);
    for client in &clients {
        client.answer(&mut locate, &mut output)?;
    }
    let bad_lines = match clients.is_empty() {
        true => answer_lines(args.text, &mut output, locate)?,
        false => 0,
    };
    output.finish()?;
    ensure!(bad_lines <= MAX_COMPLAINTS, "{} more lines are not addresses", bad_lines - MAX_COMPLAINTS);
    Ok(ExitCode::from(u8::from(bad_lines > 0)))
}

/// Returns how many lines were not clients. The good lines around them are still answered.
fn answer_lines<N: AsRef<str>>(
    text: bool,
    output: &mut Output,
    mut locate: impl FnMut(Key) -> Result<Option<N>>,
) -> Result<usize> {
    let mut lines = Lines::new(io::stdin().lock());
    let mut bad_lines = 0;
    while let Some(batch) = lines.next_batch().context("cannot read standard input")? {
        for (number, line) in batch {
            match Client::parse(line, text) {
                Ok(client) => client.answer(&mut locate, output)?,
                Err(_) if address::is_blank(&String::from_utf8_lossy(line)) => {}
                Err(problem) => {
                    bad_lines += 1;
                    if bad_lines <= MAX_COMPLAINTS {
                        output.flush()?;
                        writeln!(io::stderr(), "error: line {number}: {problem}")?;
                    }
                }
            }
        }
        // The writer may be waiting for these answers before it sends more.
        output.flush()?;
    }
    Ok(bad_lines)
}

struct Client<'a> {
    written: &'a [u8],
    key: Key<'a>,
}

impl<'a> Client<'a> {
    fn parse(line: &'a [u8], text: bool) -> Result<Self, String> {
        let as_address = || {
            let written = address::trim(str::from_utf8(line).ok()?);
            Some((written.as_bytes(), Key::Address(address::parse(written)?)))
        };
        let as_text = text.then_some((line, Key::Text(line)));
        let (written, key) = as_text.or_else(as_address).ok_or_else(|| {
            let quoted = address::quote(&String::from_utf8_lossy(line));
            format!("{quoted} is not an IP address; to hash it as it is, add --text")
        })?;
        Ok(Self { written, key })
    }

    fn answer<N: AsRef<str>>(&self, locate: impl FnOnce(Key) -> Result<Option<N>>, output: &mut Output) -> Result<()> {
        if let Some(backend) = locate(self.key)? {
            output.answer(self.written, backend.as_ref())?;
        }
        Ok(())
    }
}
