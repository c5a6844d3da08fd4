//! `weft kv`.

use std::{ffi::OsString, io::IsTerminal, os::unix::ffi::OsStringExt, path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use clap::{Args, Subcommand};
use hyper::Method;
use weft_proto::NodeName;

use super::{
    client::{Call, Client},
    kv_value,
    output::{self, or_dash},
};
use crate::api::{
    kv::{Entry, KeyArgs, OwnEntry, SetEntry, SetRequest, SetResult, WatchEvent, WatchKind},
    peers::{AreaArgs, AreaSummary, Comparison, FloodTree, NewPeer, Peer, PeerArgs},
    settings::Done,
};
use weft_core::kvstore::{MAX_VALUE_BYTES, Ownership};
use weft_text as text;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Print a key's value. Weft's own keys are decoded
    #[command(
        after_help = "Examples:\n  weft kv get greeting\n  weft kv get adj:leaf1\n  weft kv get photo > photo.jpg"
    )]
    Get {
        /// The key
        key: String,
        /// Print the bytes, even of Weft's own keys and on a terminal
        #[arg(long)]
        raw: bool,
        #[command(flatten)]
        area: Area,
    },
    /// Write a key
    #[command(alias = "put")]
    Set(SetArgs),
    /// Give a key a new TTL without sending its value again. A short one removes the key
    #[command(
        after_help = "Examples:\n  weft kv refresh lease --ttl 60s\n  weft kv refresh greeting --ttl 1s"
    )]
    Refresh {
        /// The key
        key: String,
        /// How much longer it lives
        #[arg(long, value_parser = humantime::parse_duration)]
        ttl: Duration,
        #[command(flatten)]
        area: Area,
    },
    /// Stop keeping a key that was set with --keep or --persist, so that it expires
    #[command(after_help = "Example:\n  weft kv clear leader")]
    #[command(aliases = ["delete", "remove", "rm"])]
    Clear {
        /// The key
        key: String,
        #[command(flatten)]
        area: Area,
    },
    /// List keys
    #[command(
        after_help = "Examples:\n  weft kv dump --prefix adj:\n  weft kv dump --originator leaf1 --hashes"
    )]
    #[command(aliases = ["list", "ls", "show"])]
    Dump(Filter),
    /// Print a snapshot, and then every change and expiry
    #[command(
        after_help = "With --json, each line is one JSON object.\n\nExample:\n  weft kv watch --prefix app/"
    )]
    Watch(Filter),
    /// List the keys that this agent refreshes
    #[command(after_help = "Example:\n  weft kv own")]
    Own(Area),
    /// List the peers and their states
    #[command(after_help = "Examples:\n  weft kv peers\n  weft kv peers spine1")]
    Peers {
        /// Only this one
        node: Option<NodeName>,
        #[command(flatten)]
        area: Area,
    },
    /// Add or delete a peer by hand
    #[command(subcommand)]
    Peer(PeerCommand),
    /// Show the size of each area's store
    #[command(after_help = "Example:\n  weft kv areas")]
    Areas(Area),
    /// Show each area's counters
    #[command(after_help = "Example:\n  weft kv counters")]
    Counters(Area),
    /// Show each area's flood tree
    #[command(after_help = "Example:\n  weft kv tree")]
    Tree(Area),
    /// Compare this node's store with a peer's
    #[command(after_help = "The exit status is 1 if they differ.\n\nExample:\n  weft kv compare spine1")]
    Compare {
        /// The peer
        node: NodeName,
        #[command(flatten)]
        area: Area,
    },
}

#[derive(Subcommand)]
pub(super) enum PeerCommand {
    /// Peer with a node at any routable address, until this agent exits
    #[command(after_help = "Example:\n  weft kv peer add collector 2001:db8::7")]
    Add {
        /// Its name, which its certificate must have
        node: NodeName,
        /// Its address, with a port if that is not this node's
        address: String,
        #[command(flatten)]
        area: Area,
    },
    /// Delete a peer that was added by hand
    #[command(after_help = "Example:\n  weft kv peer delete collector")]
    Delete {
        /// Its name
        node: NodeName,
        #[command(flatten)]
        area: Area,
    },
}

#[derive(Args)]
pub(super) struct Area {
    /// The area, on a node with several
    #[arg(long, value_name = "A")]
    area: Option<String>,
}

#[derive(Args)]
#[command(after_help = "Examples:\n  weft kv set greeting hello\n  weft kv set lease leaf1 --ttl 60s\n  \
                        weft kv set photo --file photo.jpg\n  weft kv set leader leaf1 --persist --ttl 5s")]
pub(super) struct SetArgs {
    /// The key
    key: String,
    /// The value
    #[arg(required_unless_present = "file", allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Take the value from a file, or - for standard input
    #[arg(long, conflicts_with = "value")]
    file: Option<PathBuf>,
    /// How long it lives [default: for ever]
    #[arg(long, value_parser = humantime::parse_duration)]
    ttl: Option<Duration>,
    /// The higher version wins [default: the stored one plus 1]
    #[arg(long, value_name = "N", conflicts_with_all = ["keep", "persist"])]
    version: Option<u64>,
    /// Have the agent refresh it, until another value overrides it
    #[arg(long)]
    keep: bool,
    /// Have the agent refresh it, and write it again whenever it is overridden
    #[arg(long, conflicts_with = "keep")]
    persist: bool,
    #[command(flatten)]
    area: Area,
}

#[derive(Args)]
pub(super) struct Filter {
    /// Only these keys, besides those that --prefix selects
    #[arg(value_name = "KEY")]
    keys: Vec<String>,
    /// Keys that start with this. It may be repeated, as may the next two
    #[arg(long = "prefix", value_name = "TEXT")]
    prefixes: Vec<String>,
    /// Only values from this node
    #[arg(long = "originator", value_name = "NODE")]
    originators: Vec<String>,
    /// Only this area
    #[arg(long = "area", value_name = "A")]
    areas: Vec<String>,
    /// Show hashes instead of values
    #[arg(long)]
    hashes: bool,
}

impl Filter {
    fn call(self, path: &str) -> Result<Call> {
        let lists = [
            ("key", self.keys),
            ("prefix", self.prefixes),
            ("originator", self.originators),
            ("area", self.areas),
        ];
        let pairs =
            lists.into_iter().flat_map(|(name, values)| values.into_iter().map(move |value| (name, value)));
        Call::get(path).args(pairs.chain([("hashes", self.hashes.to_string())]).collect::<Vec<_>>())
    }
}

impl Area {
    fn call(self, path: &str) -> Result<Call> {
        Call::get(path).args(AreaArgs { area: self.area })
    }
}

pub(super) fn run(client: &Client, command: Command) -> Result<()> {
    match command {
        Command::Get { key, raw, area } => get(client, KeyArgs { area: area.area, key }, raw),
        Command::Set(args) => set(client, args),
        Command::Refresh { key, ttl, area } => {
            write(client, area, SetEntry { key, ttl_ms: Some(output::millis(ttl)), ..SetEntry::default() })
        }
        Command::Clear { key, area } => client
            .show(Call::post("/v1/kv/clear").body(KeyArgs { area: area.area, key })?, |_: &KeyArgs| {
                output::line("It is no longer refreshed, and will expire.")
            }),
        Command::Dump(filter) => client.show(filter.call("/v1/kv/dump")?, |entries: &Vec<Entry>| {
            output::table(["AREA", "KEY", "VERSION", "ORIGINATOR", "TTL", "VALUE"], entries.iter().map(row))
        }),
        Command::Watch(filter) => watch(client, filter.call("/v1/kv/watch")?),
        Command::Own(area) => client.show(area.call("/v1/kv/own")?, |entries: &Vec<OwnEntry>| {
            let rows = entries.iter().map(|own| {
                let [area, key, version, _, ttl, value] = row(&own.entry);
                [
                    area,
                    key,
                    version,
                    if own.tenure == Ownership::Keep { "keep" } else { "persist" }.into(),
                    ttl,
                    value,
                ]
            });
            output::table(["AREA", "KEY", "VERSION", "TENURE", "TTL", "VALUE"], rows)
        }),
        Command::Peers { node, area } => peers(client, node, area),
        Command::Peer(PeerCommand::Add { node, address, area }) => {
            let call =
                Call::new(Method::PUT, "/v1/kv/peers").body(NewPeer { area: area.area, node, address })?;
            client.show(call, |Done {}| output::line("Added. `weft kv peers` shows its state."))
        }
        Command::Peer(PeerCommand::Delete { node, area }) => client.show(
            Call::new(Method::DELETE, "/v1/kv/peers").args(PeerArgs { area: area.area, node })?,
            |Done {}| output::line("Deleted."),
        ),
        Command::Areas(area) => client.show(area.call("/v1/kv/areas")?, |areas: &Vec<AreaSummary>| {
            let rows = areas.iter().map(|it| {
                [
                    it.area.clone(),
                    it.keys.to_string(),
                    it.bytes.to_string(),
                    it.peers.to_string(),
                    it.digest.clone(),
                ]
            });
            output::table(["AREA", "KEYS", "BYTES", "PEERS", "DIGEST"], rows)
        }),
        Command::Counters(area) => {
            client.show(area.call("/v1/kv/areas")?, |areas: &Vec<serde_json::Value>| {
                let rows = areas.iter().flat_map(|area| {
                    let counters = area["counters"].as_object().into_iter().flatten();
                    counters.map(|(name, count)| {
                        [area["area"].as_str().unwrap_or_default().into(), name.clone(), count.to_string()]
                    })
                });
                output::table(["AREA", "COUNTER", "VALUE"], rows)
            })
        }
        Command::Tree(area) => client.show(area.call("/v1/kv/tree")?, |trees: &Vec<FloodTree>| {
            let rows = trees.iter().map(|tree| {
                let parent = tree
                    .roots
                    .iter()
                    .find(|root| Some(&root.name) == tree.root.as_ref())
                    .and_then(|root| root.parent.clone());
                let root = if tree.enabled { or_dash(&tree.root) } else { "(off)".into() };
                [
                    tree.area.clone(),
                    root,
                    or_dash(&parent),
                    tree.children.join(", "),
                    tree.floods_to.join(", "),
                    tree.backups.join(", "),
                ]
            });
            output::table(["AREA", "ROOT", "PARENT", "CHILDREN", "FLOODS TO", "BACKUPS"], rows)
        }),
        Command::Compare { node, area } => compare(client, PeerArgs { area: area.area, node }),
    }
}

fn row(entry: &Entry) -> [String; 6] {
    let value = entry.value.as_ref().and_then(|value| BASE64_STANDARD.decode(value).ok());
    [
        entry.area.clone(),
        entry.key.clone(),
        entry.version.to_string(),
        entry.originator.clone(),
        or_dash(&entry.ttl_ms.map(output::age)),
        value.map_or_else(|| entry.hash.clone(), |value| kv_value::summary(&entry.key, value.into())),
    ]
}

fn get(client: &Client, args: KeyArgs, raw: bool) -> Result<()> {
    client.show(Call::get("/v1/kv/get").args(args)?, |entry: &Entry| {
        let value = BASE64_STANDARD.decode(entry.value.as_deref().unwrap_or_default())?.into();
        match kv_value::decode(&entry.key, &value).filter(|_| !raw) {
            Some(lines) => lines.iter().try_for_each(|line| output::line(output::printable(line))),
            None if !raw && std::io::stdout().is_terminal() => {
                output::line(output::printable_lines(String::from_utf8_lossy(&value).trim_end_matches('\n')))
            }
            None => output::bytes(&value),
        }
    })
}

fn set(client: &Client, args: SetArgs) -> Result<()> {
    let value = match &args.file {
        Some(path) => text::read_bytes(text::or_stdin(path), MAX_VALUE_BYTES as u64)?,
        None => args.value.unwrap_or_default().into_vec(),
    };
    let entry = SetEntry {
        key: args.key,
        value: Some(BASE64_STANDARD.encode(value)),
        version: args.version,
        ttl_ms: args.ttl.map(output::millis),
        tenure: args.keep.then_some(Ownership::Keep).or(args.persist.then_some(Ownership::Persist)),
        ..SetEntry::default()
    };
    write(client, args.area, entry)
}

fn write(client: &Client, Area { area }: Area, entry: SetEntry) -> Result<()> {
    let life =
        entry.ttl_ms.filter(|_| entry.tenure.is_none()).map(|ttl| format!(", for {}", output::age(ttl)));
    let life = life.unwrap_or_default();
    let render = |[result]: &[SetResult; 1]| {
        result
            .version
            .iter()
            .try_for_each(|version| output::line(format!("Stored at version {version}{life}.")))
    };
    client.show_and_judge(
        Call::post("/v1/kv/set").body(SetRequest { area, entries: vec![entry] })?,
        render,
        |[result]| {
            ensure!(result.accepted, "not stored: {}", or_dash(&result.reason));
            Ok(())
        },
    )
}

fn watch(client: &Client, call: Call) -> Result<()> {
    client.lines(call, |line| {
        let WatchEvent { event, entry } = serde_json::from_str(line)?;
        match entry.as_ref().map(row) {
            _ if client.json => output::json_text(line)?,
            Some([area, key, version, originator, _, value]) => {
                output::line(output::printable(&format!(
                    "{event:<8}  {area}  {key}  v{version} from {originator}  {value}"
                )))?;
            }
            None => output::line(&event)?,
        }
        ensure!(
            event != WatchKind::Lagged,
            "this reader fell too far behind and has missed changes; watch again"
        );
        Ok(())
    })
}

fn peers(client: &Client, node: Option<NodeName>, area: Area) -> Result<()> {
    // Untyped, so that --json prints the fields of a later agent too.
    let mut peers: Vec<serde_json::Value> = client.fetch(area.call("/v1/kv/peers")?)?;
    if let Some(node) = node {
        peers.retain(|peer| peer["node"] == node.as_str());
        ensure!(!peers.is_empty(), "{node} is no peer");
    }
    if client.json {
        return output::json(&peers);
    }
    let peers: Vec<Peer> = serde_json::from_value(peers.into())
        .context("cannot read the agent's reply; if it is another version, try --json")?;
    let rows = peers.into_iter().map(|peer| {
        [
            peer.area,
            peer.node,
            peer.state.to_string(),
            peer.address.unwrap_or(peer.origin.to_string()),
            peer.backlog.to_string(),
            peer.error.unwrap_or_default(),
        ]
    });
    output::table(["AREA", "PEER", "STATE", "THROUGH", "BACKLOG", "NOTE"], rows)
}

fn compare(client: &Client, args: PeerArgs) -> Result<()> {
    let render = |found: &Comparison| {
        let sides = [("here", &found.newer_here), ("there", &found.newer_there)];
        let rows =
            sides.into_iter().flat_map(|(side, keys)| keys.iter().map(move |key| [key.clone(), side.into()]));
        if found.equal {
            output::line("The stores are equal.")
        } else {
            output::table(["KEY", "NEWER"], rows)
        }
    };
    client.show_and_judge(Call::post("/v1/kv/compare").body(args)?, render, |found| {
        ensure!(found.equal, "the stores differ; floods under way or anti-entropy will settle that");
        Ok(())
    })
}
