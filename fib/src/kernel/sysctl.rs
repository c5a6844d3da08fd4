//! The few kernel settings that the FIB touches. `/proc/sys/net` shows the caller's namespace.

use std::{fs, io};

pub(super) const LABEL_LIMIT: &str = "mpls/platform_labels";

pub(super) fn read(name: &str) -> Option<u32> {
    fs::read_to_string(format!("/proc/sys/net/{name}")).ok()?.trim().parse().ok()
}

pub(super) fn write(name: &str, value: u32) -> io::Result<()> {
    fs::write(format!("/proc/sys/net/{name}"), value.to_string())
}

/// Deleting an IPv4 address also deletes the later ones in its subnet, whoever added them, unless
/// the interface promotes them. It does so for as long as this lives.
pub(super) struct Promotion(String);

impl Promotion {
    /// `None` if there is nothing to undo afterwards.
    pub(super) fn begin(ifindex: u32) -> Option<Self> {
        let interface = nix::net::if_::if_indextoname(ifindex).ok()?;
        let name = format!("ipv4/conf/{}/promote_secondaries", interface.to_str().ok()?);
        (read(&name)? == 0 && write(&name, 1).is_ok()).then(|| Self(name))
    }
}

impl Drop for Promotion {
    fn drop(&mut self) {
        if let Err(error) = write(&self.0, 0) {
            tracing::debug!(%error, "cannot restore net/{}", self.0);
        }
    }
}
