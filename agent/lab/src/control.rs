//! What the lab commands ask of a lab's keeper: one JSON request and one reply on each connection.

#![allow(missing_docs, reason = "the fields of a message are named for what they hold")]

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

/// The keeper's socket, in a lab's directory.
pub const SOCKET: &str = "ctl";
/// The [`Plan`], in a lab's directory.
pub const PLAN: &str = "plan.json";
/// The keeper's log, in a lab's directory.
pub const LOG: &str = "keeper.log";

const REPLY_TIME: Duration = Duration::from_secs(60);

/// What a keeper is to build.
#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub topology: Topology,
    /// The port of the live map on the host's loopback, or 0 for any.
    pub web_port: Option<u16>,
}

/// Each request names the type of its reply.
#[derive(Serialize, Deserialize)]
pub enum Request {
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
pub struct Overview {
    /// The process id of the keeper.
    pub pid: u32,
    pub directory: PathBuf,
    pub web: Option<String>,
    pub nodes: Vec<NodeView>,
    pub links: Vec<LinkView>,
}

#[derive(Serialize, Deserialize)]
pub struct NodeView {
    pub name: NodeName,
    pub label: Option<String>,
    pub ipv6: Ipv6Addr,
    pub ipv4: Ipv4Addr,
    /// The process id of the agent, while it runs.
    pub pid: Option<u32>,
    pub socket: PathBuf,
    pub log: PathBuf,
}

#[derive(Serialize, Deserialize)]
pub struct LinkView {
    pub ends: String,
    pub metric: u32,
    pub area: AreaName,
    pub up: bool,
}

/// The way into a node.
#[derive(Serialize, Deserialize)]
pub struct Doorway {
    pub name: NodeName,
    pub agent: Agent,
    pub user: Namespace,
    pub network: Namespace,
}

/// A namespace in the keeper's `/proc` directory. The inode shows that the path still leads to it.
#[derive(Serialize, Deserialize)]
pub struct Namespace {
    pub path: PathBuf,
    pub inode: u64,
}

/// Sends `request` to the keeper of `lab`, and returns its reply.
pub fn ask<T: DeserializeOwned>(lab: &Entry, request: &Request) -> Result<T> {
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
