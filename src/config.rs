//! Text to checked configuration, with diagnostics.

mod model;

use std::path::Path;

pub(crate) use model::*;

/// Everything wrong with a file. `Display` gives plain text with the lines underlined.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Error(String);

impl Error {
    /// The first problem on one line, with its place, for a log.
    pub(crate) fn summary(&self) -> String {
        self.0.clone()
    }
}

/// Reads and checks a file.
pub(crate) fn load(path: &Path) -> Result<Config, Error> {
    parse(&read(path)?, path)
}

/// Reads a file's bytes, up to the size limit.
pub(crate) fn read(_path: &Path) -> Result<Vec<u8>, Error> {
    Err(Error("not built yet".into()))
}

/// Checks a file's bytes. `path` names it in errors and anchors relative paths.
pub(crate) fn parse(_bytes: &[u8], _path: &Path) -> Result<Config, Error> {
    Err(Error("not built yet".into()))
}

/// The configuration of `ringway run --listen ... --backend ...`, under the same checks as a file.
pub(crate) fn from_flags(_listen: &[String], _backends: &[String]) -> Result<Config, Error> {
    Err(Error("not built yet".into()))
}
