//! Replacing a file safely: one editor at a time, all or nothing.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::fs::Access;

use crate::config;

/// A file that no other `ringway backend` changes until this is dropped.
pub(crate) struct Locked {
    file: File,
    /// With every symbolic link resolved, so that a link's target is replaced and the link stays.
    target: PathBuf,
    pub bytes: Vec<u8>,
}

impl Locked {
    /// Waits for its turn, then reads the file.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let failed = || format!("cannot open {}", path.display());
        loop {
            let target = fs::canonicalize(path).with_context(failed)?;
            ensure!(target.is_file(), "{} is not a regular file", path.display());
            let file = File::open(&target).with_context(failed)?;
            file.lock().with_context(failed)?;
            // The editor before this one may have put a new file in place of the one now locked.
            let (locked, current) = (file.metadata()?, fs::metadata(path).with_context(failed)?);
            if (locked.dev(), locked.ino()) == (current.dev(), current.ino()) {
                let bytes = config::read(&target)?;
                return Ok(Self { file, target, bytes });
            }
        }
    }

    /// Leaves the file as it is, and returns its contents.
    pub(crate) fn unlock(self) -> Vec<u8> {
        self.bytes
    }

    /// Renames a complete copy over the file, with the same owner and mode.
    pub(crate) fn replace(self, bytes: &[u8]) -> Result<()> {
        let target = self.target.display();
        self.write(bytes).with_context(|| format!("{target} is unchanged"))
    }

    fn write(&self, bytes: &[u8]) -> Result<()> {
        // A rename needs no right to the file itself, but a read-only file is meant to stay so.
        rustix::fs::access(&self.target, Access::WRITE_OK).context("it is not writable")?;
        let folder = self.target.parent().unwrap_or(Path::new("/"));
        let copy = tempfile::Builder::new().prefix(".ringway-").tempfile_in(folder);
        let mut copy = copy.context("cannot create a file in its folder")?;
        copy.write_all(bytes).context("cannot write the new copy")?;

        let (old, new) = (self.file.metadata()?, copy.as_file().metadata()?);
        if (old.uid(), old.gid()) != (new.uid(), new.gid()) {
            fchown(&copy, Some(old.uid()), Some(old.gid()))
                .context("cannot keep its owner and group; run this as its owner or as root")?;
        }
        copy.as_file().set_permissions(old.permissions())?;
        copy.as_file().sync_all().context("cannot write the new copy")?;

        // A text editor takes no lock.
        ensure!(config::read(&self.target)? == self.bytes, "another program has just saved it; try again");
        copy.persist(&self.target)
            .map_err(|failure| failure.error)
            .context("cannot replace it; if it is a mount of its own, mount its folder instead")?;
        // The edit is made by now, so a folder that cannot be synced is not a failure.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(())
    }
}
