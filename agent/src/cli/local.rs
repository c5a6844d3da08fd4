//! The commands that need no running agent.

use std::{io, path::Path, time::Instant};

use anyhow::{Context, Result, ensure};
use clap::CommandFactory;
use serde_json::json;
use weft_fib::{Fib, FibConfig, Netlink};

use super::{Cli, output};
use crate::{
    runtime::host,
    trust::{Credentials, key_file},
};
use weft_core::config;

pub(super) fn keygen(path: &Path, json: bool) -> Result<()> {
    key_file::generate(path)?;
    match json {
        true => output::json(&json!({ "key_file": path.to_string_lossy() })),
        false => output::line(format!(
            "Wrote {}. Give every node of the fabric a copy, with mode 0600.",
            path.display()
        )),
    }
}

pub(super) fn check(path: &Path, json: bool) -> Result<()> {
    let config = crate::files::load_config(path)?;
    let is_denied = |error: &anyhow::Error| {
        error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
    };
    let unchecked = match Credentials::load(&config) {
        Err(error) if is_denied(&error) => Some(format!("the keys were not checked: {error:#}")),
        loaded => loaded.map(|_| None)?,
    };
    if json {
        return output::json(
            &json!({ "valid": true, "node": config.node, "warnings": unchecked.as_slice() }),
        );
    }
    output::line(format!("{} is valid, for node {}.", path.display(), config.node))?;
    unchecked.iter().try_for_each(|warning| output::warning(warning))
}

pub(super) fn cleanup(path: Option<&Path>, json: bool) -> Result<()> {
    let usual = Some(Path::new(config::DEFAULT_PATH)).filter(|path| path.exists());
    let config = path.or(usual).map(crate::files::load_config).transpose()?;
    host::require_net_admin()?;
    let config = config.map(crate::runtime::vrf::resolve).transpose()?;
    let vrf_claim = config.as_ref().map(crate::runtime::vrf::claim).transpose()?.flatten();
    // The port belongs to the network namespace, as the routes do. In a VRF, other agents have the same one.
    let port = config.as_ref().map_or(config::DEFAULT_KVSTORE_PORT, |config| config.kvstore.port).get();
    let guard = std::net::UdpSocket::bind((std::net::Ipv6Addr::UNSPECIFIED, port));
    let in_use =
        vrf_claim.is_none() && guard.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse);
    ensure!(!in_use, "an agent is running here (UDP port {port} is in use); `weft stop` removes its routes");
    let fib = config.map_or_else(FibConfig::default, |config| config.fib());
    let removed = Fib::new(fib.clone(), Netlink::open(&fib)?, Instant::now())?.remove_all(Instant::now())?;
    match json {
        true => output::json(&removed),
        false => output::line(format!(
            "Removed {} routes, {} nexthops and {} labels of protocol {}.",
            removed.routes, removed.nexthops, removed.labels, fib.protocol
        )),
    }
}

pub(super) fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "weft", &mut script);
    output::bytes(&script)
}

pub(super) fn manual(directory: &Path) -> Result<()> {
    clap_mangen::generate_to(Cli::command(), directory)
        .with_context(|| format!("cannot write to {}", directory.display()))
}
