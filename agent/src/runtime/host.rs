//! What the agent needs of the machine.

use std::{collections::BTreeMap, fs, time::Duration};

use anyhow::{Result, ensure};
use nix::{
    net::if_::if_nameindex,
    sys::resource::{Resource, getrlimit, setrlimit},
    time::{ClockId, clock_gettime},
};
use weft_core::config::Config;

const CAP_NET_ADMIN: u32 = 12;

/// Whether this thread may change routes. Without `/proc` the kernel's own refusals must tell.
fn has_net_admin() -> bool {
    let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let effective =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    effective.is_none_or(|bits| bits >> CAP_NET_ADMIN & 1 == 1)
}

pub(crate) fn require_net_admin() -> Result<()> {
    ensure!(
        has_net_admin(),
        "changing routes needs the capability CAP_NET_ADMIN; run as root, or through the systemd unit, which grants it"
    );
    Ok(())
}

/// Each link takes a socket, and the usual soft limit of 1,024 files is there only for programs that use `select`.
pub(crate) fn raise_file_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE)
        && soft < hard
        && let Err(error) = setrlimit(Resource::RLIMIT_NOFILE, hard, hard)
    {
        tracing::warn!(%error, "cannot raise the limit of {soft} open files");
    }
}

/// The value of a setting such as `net/ipv4/ip_forward`.
pub(crate) fn sysctl(path: &str) -> Option<i64> {
    fs::read_to_string(format!("/proc/sys/{path}")).ok()?.trim().parse().ok()
}

/// Each address family that the kernel does not forward, with the remedy.
pub(crate) fn forwarding_faults() -> impl Iterator<Item = String> {
    let settings = [("IPv6", "net/ipv6/conf/all/forwarding"), ("IPv4", "net/ipv4/ip_forward")];
    settings.into_iter().filter(|(_, path)| sysctl(path) == Some(0)).map(|(family, path)| {
        format!(
            "{family} forwarding is off, so traffic through this node is dropped; run `sysctl -w {}=1`",
            path.replace('/', ".")
        )
    })
}

pub(super) fn uptime() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).map(Duration::from).unwrap_or_default()
}

/// The name of each of the host's interfaces, by index.
pub(crate) fn interfaces() -> BTreeMap<u32, String> {
    let Ok(listed) = if_nameindex() else { return BTreeMap::new() };
    listed.iter().map(|it| (it.index(), it.name().to_string_lossy().into())).collect()
}

/// What `config` names, and neither the host nor its `neighbors` have.
pub(crate) fn unmatched(config: &Config, neighbors: &[&str]) -> Vec<String> {
    let interfaces = interfaces();
    let names = Vec::from_iter(interfaces.values().map(String::as_str));
    // Every host has one, so the list could not be read.
    if names.is_empty() { Vec::new() } else { config.unmatched(&names, neighbors) }
}
