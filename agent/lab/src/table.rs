//! A kernel's routing table, as `ip` reports it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    net::IpAddr,
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use weft_proto::Prefix;

use super::netns::Netns;

/// The next hops of each destination.
pub type Table = BTreeMap<Prefix, BTreeSet<Hop>>;

/// Where a packet goes next.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Hop {
    /// The outgoing interface.
    pub interface: String,
    /// The neighbour's address.
    pub gateway: Option<IpAddr>,
}

impl fmt::Display for Hop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.gateway {
            Some(gateway) => write!(f, "{gateway}%{}", self.interface),
            None => f.write_str(&self.interface),
        }
    }
}

/// A route, one of its next hops, or a nexthop object: `ip` prints them with the same names.
#[derive(Deserialize)]
struct Entry {
    dst: Option<String>,
    #[serde(rename = "type")]
    kind: Option<String>,
    dev: Option<String>,
    gateway: Option<IpAddr>,
    /// An IPv6 gateway of an IPv4 route.
    via: Option<Via>,
    #[serde(default)]
    nexthops: Vec<Entry>,
    nhid: Option<u32>,
    id: Option<u32>,
    #[serde(default)]
    group: Vec<Entry>,
}

#[derive(Deserialize)]
struct Via {
    host: IpAddr,
}

impl Entry {
    fn hops(&self) -> BTreeSet<Hop> {
        let hop = |entry: &Self| {
            let gateway = entry.gateway.or(entry.via.as_ref().map(|via| via.host));
            Some(Hop { interface: entry.dev.clone()?, gateway })
        };
        self.nexthops.iter().chain([self]).filter_map(hop).collect()
    }
}

/// The unicast routes, IPv4 and IPv6, that carry `protocol` in table number `table`.
pub fn read(netns: &Netns, table: u32, protocol: u8) -> Result<Table> {
    let (table, protocol) = (table.to_string(), protocol.to_string());
    let mut routes = Table::new();
    let mut objects = None;
    for (family, default) in [("-4", Prefix::DEFAULT_V4), ("-6", Prefix::DEFAULT_V6)] {
        let args = ["-json", family, "route", "show", "table", &table, "protocol", &protocol];
        for route in list::<Entry>(netns, &args)?.into_iter().filter(|route| route.kind.is_none()) {
            let prefix = match route.dst.as_deref() {
                None | Some("default") => default,
                Some(text) => text.parse()?,
            };
            let mut hops = route.hops();
            // With `nexthop_compat_mode` off, a route shows only the id of its nexthop object.
            if let (true, Some(id)) = (hops.is_empty(), route.nhid) {
                let objects = match &mut objects {
                    Some(objects) => objects,
                    unread => unread.insert(nexthop_objects(netns)?),
                };
                hops = objects.get(&id).cloned().unwrap_or_default();
            }
            routes.entry(prefix).or_default().append(&mut hops);
        }
    }
    Ok(routes)
}

fn nexthop_objects(netns: &Netns) -> Result<BTreeMap<u32, BTreeSet<Hop>>> {
    let objects: Vec<Entry> = list(netns, &["-json", "nexthop", "show"])?;
    let by_id: BTreeMap<_, _> = objects.iter().filter_map(|object| Some((object.id?, object))).collect();
    let resolve = |object: &Entry| {
        let members = object.group.iter().filter_map(|member| by_id.get(&member.id?).copied());
        members.chain([object]).flat_map(Entry::hops).collect()
    };
    Ok(by_id.iter().map(|(&id, object)| (id, resolve(object))).collect())
}

fn list<T: DeserializeOwned>(netns: &Netns, args: &[&str]) -> Result<Vec<T>> {
    match netns.ip(args) {
        // The kernel creates a table with its first route.
        Err(error) if error.to_string().contains("table does not exist") => Ok(Vec::new()),
        Ok(text) if text.trim().is_empty() => Ok(Vec::new()),
        text => serde_json::from_str(&text?).context("cannot read the JSON that `ip` prints"),
    }
}
