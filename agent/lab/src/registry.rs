//! Where the labs of a user keep their files between commands.
//!
//! Each lab has a directory, and its keeper holds a lock on it. The kernel releases the lock however the
//! keeper ends, so nothing has to trust a recorded process id.

use std::{
    env,
    fs::{self, DirBuilder, File, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::geteuid;

use super::topology::plain;

/// The longest name of a lab.
pub const MAX_NAME: usize = 32;

/// Marks the directories that may be removed, in a place that the user may have chosen.
const SUFFIX: &str = ".weft-lab";

/// The directory that holds the labs of this user.
pub struct Registry(PathBuf);

/// The directory of one lab, which may not exist.
pub struct Entry {
    /// The lab's name.
    pub name: String,
    /// Where its files are.
    pub directory: PathBuf,
}

impl Registry {
    /// Finds the directory, or makes it.
    pub fn open() -> Result<Self> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let user = geteuid();
        // `su` keeps the variable of the former user.
        let is_own = |path: &PathBuf| fs::metadata(path).is_ok_and(|data| data.uid() == user.as_raw());
        let runtime = if user.is_root() { Some("/run".into()) } else { variable("XDG_RUNTIME_DIR") };
        let path = variable("WEFT_LAB_DIR")
            .or_else(|| Some(runtime.filter(is_own)?.join("weft-labs")))
            .unwrap_or_else(|| format!("/tmp/weft-labs-{user}").into());
        let registry = Self(path::absolute(path)?);
        registry.check_owner()?;
        Ok(registry)
    }

    /// In `/tmp`, another user may have made the directory first.
    fn check_owner(&self) -> Result<()> {
        let Ok(data) = fs::symlink_metadata(&self.0) else { return Ok(()) };
        ensure!(
            data.is_dir() && data.uid() == geteuid().as_raw() && data.mode() & 0o022 == 0,
            "{} is not a directory that only you can write; set WEFT_LAB_DIR to one",
            self.0.display()
        );
        Ok(())
    }

    /// The directory.
    pub fn path(&self) -> &Path {
        &self.0
    }

    fn entry(&self, name: &str) -> Result<Entry> {
        ensure!(
            !name.is_empty() && plain(name, MAX_NAME) == name,
            "{name:?} is not a valid lab name; use up to {MAX_NAME} letters and digits, with `-`, `_` or `.` \
             between them"
        );
        Ok(Entry { name: name.into(), directory: self.0.join(format!("{name}{SUFFIX}")) })
    }

    /// Every lab, living or dead, by name.
    pub fn entries(&self) -> Result<Vec<Entry>> {
        let files = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            files => files.with_context(|| format!("cannot read {}", self.0.display()))?,
        };
        let entry = |file: fs::DirEntry| self.entry(file.file_name().to_str()?.strip_suffix(SUFFIX)?).ok();
        let mut entries: Vec<Entry> = files.flatten().filter_map(entry).collect();
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }

    /// The lab called `name` or, with no name, the only one.
    pub fn find(&self, name: Option<&str>) -> Result<Entry> {
        let mut entries = self.entries()?;
        let names = entries.iter().map(|entry| entry.name.as_str()).collect::<Vec<_>>().join(", ");
        ensure!(!entries.is_empty(), "there is no lab; start one with `weft lab up`");
        match name {
            None if entries.len() == 1 => Ok(entries.remove(0)),
            None => bail!("there are several labs ({names}); choose one with --lab"),
            Some(name) => {
                let found = entries.into_iter().find(|entry| entry.name == name);
                found.with_context(|| format!("there is no lab {name:?}; the labs are {names}"))
            }
        }
    }

    /// Makes the directory of a new lab, in place of a dead one of that name. Returns it with its lock.
    pub fn claim(&self, name: &str) -> Result<(Entry, File)> {
        let entry = self.entry(name)?;
        let create = |path: &Path| {
            let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
            created.with_context(|| format!("cannot create {}", path.display()))
        };
        create(&self.0)?;
        self.check_owner()?;
        // Two commands must not each take the other's new, unlocked directory for a dead lab.
        let turn = File::open(&self.0)?;
        turn.lock()?;
        let taken =
            || format!("lab {name} is already up; remove it with `weft lab down {name}`, or use --name");
        ensure!(entry.remove_if_dead()?, taken());
        create(&entry.directory)?;
        let lock = File::open(&entry.directory)?;
        lock.lock()?;
        Ok((entry, lock))
    }
}

impl Entry {
    /// Whether a keeper holds the lab.
    pub fn is_alive(&self) -> bool {
        File::open(&self.directory)
            .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    /// Removes the files unless a keeper holds the lab, and returns whether they are gone.
    pub fn remove_if_dead(&self) -> Result<bool> {
        let removed = File::open(&self.directory).and_then(|lock| match lock.try_lock() {
            Ok(()) => fs::remove_dir_all(&self.directory).map(|()| true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error),
        });
        match removed {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(true),
            // An agent that is dying with its keeper may write one last file.
            Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => Ok(false),
            removed => removed.with_context(|| format!("cannot remove {}", self.directory.display())),
        }
    }
}
