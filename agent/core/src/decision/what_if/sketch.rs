//! A fabric that exists only on paper, and the keys that its nodes would write.

use std::{collections::BTreeMap, net::Ipv6Addr, path::Path, time::Instant};

use anyhow::{Context, Result};
use prost::Message;
use weft_proto::{
    AreaName, Metric, NodeName, Prefix,
    wire::routing::{Adjacency, AdjacencyDb},
};

use crate::{
    config::{Config, Place},
    decision::{AreaSnapshot, Snapshot},
    features::Features,
    kvstore::RoutingKey,
    route::{Attributes, PrefixTable},
};

/// Nodes and links, with no policy and no summary.
#[derive(Clone, Debug, Default)]
pub struct Sketch {
    /// The nodes. The snapshot is the first one's.
    pub nodes: Vec<SketchNode>,
    /// The links, each with its area. More than two ends make a shared segment.
    pub links: Vec<(AreaName, Vec<SketchEnd>)>,
}

/// A node of a [`Sketch`].
#[derive(Clone, Debug)]
pub struct SketchNode {
    /// Its name.
    pub name: NodeName,
    /// What it advertises.
    pub prefixes: Vec<Prefix>,
    /// Whether it carries other nodes' traffic.
    pub transit: bool,
}

/// A node's interface on a link of a [`Sketch`].
#[derive(Clone, Debug)]
pub struct SketchEnd {
    /// The node's place in the sketch.
    pub node: usize,
    /// The interface's name.
    pub interface: String,
    /// The cost of sending from this end.
    pub metric: Metric,
}

impl Sketch {
    /// The keys of all areas, as they would be once the fabric has converged.
    pub fn snapshot(&self, now: Instant) -> Result<Snapshot> {
        let first = self.nodes.first().context("the topology has no node")?;
        let mut text = format!("node = '{}'\ninsecure = true\ninterfaces = []\n", first.name);
        let mut areas = Vec::new();
        for (name, dbs) in self.adjacency_dbs() {
            text += &format!("[[area]]\nname = '{name}'\n");
            let mut keys = Vec::new();
            for (&node, db) in &dbs {
                let SketchNode { name, prefixes, .. } = &self.nodes[node];
                let table = PrefixTable::uniform(prefixes.iter().copied(), Attributes::default());
                keys.push((RoutingKey::Adjacencies.of(name), db.encode_to_vec().into()));
                keys.push((RoutingKey::Prefixes(0).of(name), table.to_wire().encode_to_vec().into()));
            }
            let own = dbs.get(&0).cloned().unwrap_or_else(|| self.unlinked(0));
            areas.push(AreaSnapshot { name: name.clone(), own, keys });
        }
        let config = Config::parse(Path::new("the topology"), &text, &Place::default())?;
        let mut snapshot = Snapshot::new(config.into(), areas.into(), None, now);
        snapshot.is_sketch = true;
        snapshot.follow_borders();
        Ok(snapshot)
    }

    fn unlinked(&self, node: usize) -> AdjacencyDb {
        AdjacencyDb {
            host: !self.nodes[node].transit,
            features: Features::ours().to_wire(),
            ..AdjacencyDb::default()
        }
    }

    /// By area and node.
    fn adjacency_dbs(&self) -> BTreeMap<AreaName, BTreeMap<usize, AdjacencyDb>> {
        let mut areas: BTreeMap<AreaName, BTreeMap<usize, AdjacencyDb>> = BTreeMap::new();
        for (number, (area, ends)) in self.links.iter().enumerate() {
            let (dbs, ifindex) = (areas.entry(area.clone()).or_default(), number as u32 + 1);
            for near in ends {
                let adjacencies = ends.iter().filter(|far| far.node != near.node).map(|far| Adjacency {
                    neighbor: self.nodes[far.node].name.to_string(),
                    ifindex,
                    remote_ifindex: ifindex,
                    metric: near.metric.get(),
                    interface: near.interface.clone(),
                    address: Ipv6Addr::from_bits(0xfe80 << 112 | (far.node as u128 + 1))
                        .octets()
                        .to_vec()
                        .into(),
                    ..Adjacency::default()
                });
                dbs.entry(near.node)
                    .or_insert_with(|| self.unlinked(near.node))
                    .adjacencies
                    .extend(adjacencies);
            }
        }
        for node in 0..self.nodes.len() {
            if !areas.values().any(|dbs| dbs.contains_key(&node)) {
                areas.entry(AreaName::default()).or_default().insert(node, self.unlinked(node));
            }
        }
        areas
    }
}
