//! Files generated from the program's own definitions.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::CommandFactory;

use super::{Cli, print_json};
use crate::config;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print a completion script for a shell
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    Man {
        /// Write a page for every command into this folder instead
        #[arg(long, value_name = "FOLDER")]
        out: Option<PathBuf>,
    },
    /// Print a JSON Schema of the file, for editors
    Schema,
}

pub(super) fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Completions { shell } => {
            // Into memory first, because `generate` panics if a write fails.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ringway", &mut script);
            io::stdout().write_all(&script)?;
        }
        Command::Man { out: None } => clap_mangen::Man::new(Cli::command()).render(&mut io::stdout())?,
        Command::Man { out: Some(folder) } => fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
            .with_context(|| format!("cannot write to {}", folder.display()))?,
        Command::Schema => print_json(&config::schema())?,
    }
    Ok(ExitCode::SUCCESS)
}
