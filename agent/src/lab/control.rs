//! What the lab commands ask of a lab's keeper: one JSON request and one reply on each connection.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Ipv6Addr, Shutdown},
    os::unix::net::UnixStream,
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use weft_proto::{AreaName, NodeName};

use super::{agent::Agent, registry::Entry, topology::Topology};

/// The names of files in a lab's directory.
pub(super) const SOCKET: &str = "ctl";
pub(super) const PLAN: &str = "plan.json";
pub(super) const LOG: &str = "keeper.log";

const REPLY_TIME: Duration = Duration::from_secs(60);

/// What a keeper is to build.
#[derive(Serialize, Deserialize)]
pub(super) struct Plan {
    pub(super) topology: Topology,
    /// The port of the live map on the host's loopback, or 0 for any.
    pub(super) web_port: Option<u16>,
}

/// Each request names the type of its reply.
#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    /// [`Overview`].
    Show,
    /// [`super::testbed::Finding`].
    Survey,
    /// [`Doorway`].
    Locate { node: String },
    /// The descriptions of the links that were set.
    SetLinks { a: String, b: String, interface: Option<String>, up: bool },
    /// [`Agent`].
    Restart { node: String, kill: bool },
    /// `()`, after which the keeper ends.
    Down,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Overview {
    /// The process id of the keeper.
    pub(super) pid: u32,
    pub(super) directory: PathBuf,
    pub(super) web: Option<String>,
    pub(super) nodes: Vec<NodeView>,
    pub(super) links: Vec<LinkView>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct NodeView {
    pub(super) name: NodeName,
    pub(super) label: Option<String>,
    pub(super) ipv6: Ipv6Addr,
    pub(super) ipv4: Ipv4Addr,
    /// The process id of the agent, while it runs.
    pub(super) pid: Option<u32>,
    pub(super) socket: PathBuf,
    pub(super) log: PathBuf,
}

#[derive(Serialize, Deserialize)]
pub(super) struct LinkView {
    pub(super) ends: String,
    pub(super) metric: u32,
    pub(super) area: AreaName,
    pub(super) up: bool,
}

/// The way into a node.
#[derive(Serialize, Deserialize)]
pub(super) struct Doorway {
    pub(super) name: NodeName,
    pub(super) agent: Agent,
    pub(super) user: Namespace,
    pub(super) network: Namespace,
}

/// A namespace in the keeper's `/proc` directory. The inode shows that the path still leads to it.
#[derive(Serialize, Deserialize)]
pub(super) struct Namespace {
    pub(super) path: PathBuf,
    pub(super) inode: u64,
}

/// Sends `request` to the keeper of `lab`, and returns its reply.
pub(super) fn ask<T: DeserializeOwned>(lab: &Entry, request: &Request) -> Result<T> {
    let name = &lab.name;
    let Ok(stream) = UnixStream::connect(lab.directory.join(SOCKET)) else {
        if lab.is_alive() {
            bail!("lab {name} is still starting");
        }
        bail!("lab {name} was killed; start it again, or remove it with `weft lab down {name}`");
    };
    let reply = exchange(stream, &serde_json::to_vec(request)?);
    let reply = reply.and_then(|reply| Ok(serde_json::from_slice::<Result<T, String>>(&reply)?));
    reply.with_context(|| format!("lab {name} does not answer"))?.map_err(|error| anyhow!(error))
}

fn exchange(mut stream: UnixStream, request: &[u8]) -> io::Result<Vec<u8>> {
    stream.set_read_timeout(Some(REPLY_TIME))?;
    stream.write_all(request)?;
    stream.shutdown(Shutdown::Write)?;
    let mut reply = Vec::new();
    stream.read_to_end(&mut reply)?;
    Ok(reply)
}
