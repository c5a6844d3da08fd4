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
    weight: Option<u32>,
}

#[derive(Deserialize)]
struct Via {
    host: IpAddr,
}

impl Entry {
    fn is_heaviest(&self) -> bool {
        self.weight == Some(255)
    }

    fn hops(&self) -> BTreeSet<Hop> {
        let hop = |entry: &Self| {
            let gateway = entry.gateway.or(entry.via.as_ref().map(|via| via.host));
            Some(Hop { interface: entry.dev.clone()?, gateway })
        };
        self.nexthops.iter().chain([self]).filter_map(hop).collect()
    }
}

/// The unicast routes, IPv4 and IPv6, that carry `protocol` in table number `table`, without their standbys.
pub fn read(netns: &Netns, table: u32, protocol: u8) -> Result<Table> {
    Ok(read_with_standbys(netns, table, protocol)?.0)
}

/// Like [`read`], and also the standby of each route that has one.
pub fn read_with_standbys(netns: &Netns, table: u32, protocol: u8) -> Result<(Table, BTreeMap<Prefix, Hop>)> {
    let (table, protocol) = (table.to_string(), protocol.to_string());
    let (mut routes, mut standbys) = (Table::new(), BTreeMap::new());
    let mut objects = None;
    for (family, default) in [("-4", Prefix::DEFAULT_V4), ("-6", Prefix::DEFAULT_V6)] {
        let args = ["-json", family, "route", "show", "table", &table, "protocol", &protocol];
        for route in list::<Entry>(netns, &args)?.into_iter().filter(|route| route.kind.is_none()) {
            let prefix = match route.dst.as_deref() {
                None | Some("default") => default,
                Some(text) => text.parse()?,
            };
            let mut hops = route.hops();
            // With `nexthop_compat_mode` off, a route shows only the id of its nexthop object. With it on, a
            // standby shows as a next hop beside one of the highest weight.
            let is_unclear = hops.is_empty() || route.nexthops.iter().any(Entry::is_heaviest);
            if let (true, Some(id)) = (is_unclear, route.nhid) {
                let objects = match &mut objects {
                    Some(objects) => objects,
                    unread => unread.insert(nexthop_objects(netns)?),
                };
                let standby;
                (hops, standby) = objects.get(&id).cloned().unwrap_or_default();
                standbys.extend(standby.map(|standby| (prefix, standby)));
            }
            routes.entry(prefix).or_default().append(&mut hops);
        }
    }
    Ok((routes, standbys))
}

/// The next hops of an object, and its standby.
type Members = (BTreeSet<Hop>, Option<Hop>);

fn nexthop_objects(netns: &Netns) -> Result<BTreeMap<u32, Members>> {
    let objects: Vec<Entry> = list(netns, &["-json", "nexthop", "show"])?;
    let by_id: BTreeMap<_, _> = objects.iter().filter_map(|object| Some((object.id?, object))).collect();
    let resolve = |object: &Entry| {
        let has_idle =
            object.kind.as_deref() == Some("resilient") && object.group.iter().any(Entry::is_heaviest);
        let (idle, active): (Vec<_>, Vec<_>) =
            object.group.iter().partition(|member| has_idle && member.weight.unwrap_or(1) == 1);
        let hops = |members: Vec<&Entry>| {
            members
                .into_iter()
                .filter_map(|member| by_id.get(&member.id?))
                .flat_map(|it| it.hops())
                .collect::<BTreeSet<_>>()
        };
        (&hops(active) | &object.hops(), hops(idle).pop_first())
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
