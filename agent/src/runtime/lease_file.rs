//! Keeps the leases across a restart of the agent. The file is in memory, so a renewal writes nothing to a disk and a
//! reboot ends every lease.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::{
        ffi::OsStrExt,
        fs::{MetadataExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::{Context, Result};
use nix::{
    sys::statfs::{TMPFS_MAGIC, statfs},
    unistd::geteuid,
};
use weft_core::{lease::Leases, state};
use xxhash_rust::xxh3::xxh3_64;

use super::host;

#[derive(Clone)]
pub(super) struct LeaseFile(PathBuf);

fn is_in_memory(directory: &Path) -> bool {
    statfs(directory).is_ok_and(|found| found.filesystem_type() == TMPFS_MAGIC)
}

impl LeaseFile {
    /// It lies beside the API's `socket`, as that usually is in memory, and otherwise in `/dev/shm`.
    pub(super) fn beside(socket: &Path) -> Self {
        let shared = Path::new("/dev/shm");
        match socket.parent().is_some_and(is_in_memory) || !is_in_memory(shared) {
            true => Self(socket.with_added_extension("leases")),
            false => {
                Self(shared.join(format!("weft-{:016x}.leases", xxh3_64(socket.as_os_str().as_bytes()))))
            }
        }
    }

    /// Anyone can write to `/dev/shm`, so only a file of this user's counts.
    pub(super) fn load(&self) -> Leases {
        let read = || {
            let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
            let (mut file, mut content) =
                (File::options().read(true).custom_flags(flags).open(&self.0).ok()?, Vec::new());
            (file.metadata().ok()?.uid() == geteuid().as_raw())
                .then(|| file.read_to_end(&mut content))?
                .ok()?;
            state::decode(&content).ok()
        };
        read().map(|saved| Leases::from_wire(saved, host::uptime(), Instant::now())).unwrap_or_default()
    }

    pub(super) fn save(&self, leases: &Leases) -> Result<()> {
        let draft = self.0.with_added_extension(format!("{:x}", fastrand::u64(..)));
        let write = || {
            if leases.is_empty() {
                return fs::remove_file(&self.0)
                    .or_else(|it| if it.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(it) });
            }
            let content = state::encode(&leases.to_wire(host::uptime(), Instant::now()));
            File::options().write(true).create_new(true).mode(0o600).open(&draft)?.write_all(&content)?;
            fs::rename(&draft, &self.0)
        };
        write()
            .inspect_err(|_| drop(fs::remove_file(&draft)))
            .with_context(|| format!("cannot write {}", self.0.display()))
    }
}
