//! The changes that can be tried, and what each does to the `adj:` keys of a snapshot.

use std::{collections::BTreeSet, fmt};

use weft_proto::{Metric, NodeName, wire::routing::AdjacencyDb};

use super::WhatIfError;
use crate::{
    decision::Snapshot,
    link_monitor::{FAULT_PENALTY, SOFT_DRAIN_PENALTY},
    node::{add_penalty, remove_penalty},
    route::Drain,
};

/// Some interfaces of one node. On a shared segment, a change to an interface bears on all its neighbours.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interfaces {
    /// The node that has them.
    pub node: NodeName,
    /// Only the one with this name or index.
    pub interface: Option<String>,
    /// Only those on which it has this neighbour.
    pub neighbor: Option<NodeName>,
}

/// Something that could happen to a fabric.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// The interfaces lose their carrier.
    FailLink(Interfaces),
    /// The node loses all its links.
    FailNode(NodeName),
    /// The node is given this drain.
    Drain(NodeName, Drain),
    /// The interfaces are given this drain.
    DrainLink(Interfaces, Drain),
    /// The interfaces are given this metric, which counts in the direction away from their node.
    Metric(Interfaces, Metric),
}

impl Change {
    /// Reads a change as the command line and the API give it, such as `fail-link` with `a:eth0 b`.
    pub fn parse(kind: &str, operands: &str) -> Result<Self, String> {
        let name = |text: &str| text.parse::<NodeName>().map_err(|error| error.to_string());
        let link = |near: &str, far: &str| -> Result<Interfaces, String> {
            if far.contains(':') {
                return Err(format!("name the end with the interface first, as in `{far:.80} {near:.80}`"));
            }
            let (node, interface) = near.split_once(':').map_or((near, None), |(a, b)| (a, Some(b.into())));
            Ok(Interfaces { node: name(node)?, interface, neighbor: Some(name(far)?) })
        };
        let words: Vec<&str> = operands.split_whitespace().collect();
        Ok(match (kind, &words[..]) {
            ("fail-node", [node]) => Self::FailNode(name(node)?),
            ("drain", [node]) => Self::Drain(name(node)?, Drain::Hard),
            ("soft-drain", [node]) => Self::Drain(name(node)?, Drain::Soft),
            ("undrain", [node]) => Self::Drain(name(node)?, Drain::None),
            ("fail-link", [a, b]) => Self::FailLink(link(a, b)?),
            ("drain-link", [a, b]) => Self::DrainLink(link(a, b)?, Drain::Hard),
            ("soft-drain-link", [a, b]) => Self::DrainLink(link(a, b)?, Drain::Soft),
            ("undrain-link", [a, b]) => Self::DrainLink(link(a, b)?, Drain::None),
            ("metric", [a, b, metric]) => {
                let number: i64 = metric
                    .parse()
                    .map_err(|_| format!("`{metric:.80}` is not a metric; use 1 to {}", Metric::MAX))?;
                Self::Metric(link(a, b)?, Metric::try_from(number).map_err(|error| error.to_string())?)
            }
            ("fail-node" | "drain" | "soft-drain" | "undrain", _) => {
                return Err(format!("`{kind}` takes one node"));
            }
            ("fail-link" | "drain-link" | "soft-drain-link" | "undrain-link", _) => {
                return Err(format!("`{kind}` takes two nodes, with a space between them"));
            }
            ("metric", _) => return Err("`metric` takes two nodes and a number, with spaces between".into()),
            _ => {
                return Err(format!(
                    "unknown change `{kind:.80}`; use fail-link, fail-node, drain, soft-drain, undrain, \
                     drain-link, soft-drain-link, undrain-link or metric"
                ));
            }
        })
    }

    /// The node whose `adj:` key it changes. One end is enough, since a link needs both.
    fn node(&self) -> &NodeName {
        match self {
            Self::FailNode(node) | Self::Drain(node, _) => node,
            Self::FailLink(link) | Self::DrainLink(link, _) | Self::Metric(link, _) => &link.node,
        }
    }

    fn interfaces(&self) -> Option<&Interfaces> {
        match self {
            Self::FailNode(_) | Self::Drain(..) => None,
            Self::FailLink(link) | Self::DrainLink(link, _) | Self::Metric(link, _) => Some(link),
        }
    }

    /// Makes of `db` what its node would advertise. `chosen` has the indexes of the interfaces.
    fn edit(&self, db: &mut AdjacencyDb, chosen: &BTreeSet<u32>) {
        let penalty_of = |drain| if drain == Drain::Soft { SOFT_DRAIN_PENALTY } else { 0 };
        let node_penalty = penalty_of(Drain::from_wire(db.drain));
        let on_chosen = db.adjacencies.iter_mut().filter(|adjacency| chosen.contains(&adjacency.ifindex));
        match *self {
            Self::FailNode(_) => db.adjacencies.clear(),
            Self::FailLink(_) => db.adjacencies.retain(|adjacency| !chosen.contains(&adjacency.ifindex)),
            Self::Drain(_, drain) => {
                db.drain = drain.to_wire();
                for adjacency in &mut db.adjacencies {
                    adjacency.penalty =
                        adjacency.penalty.saturating_sub(node_penalty).saturating_add(penalty_of(drain));
                }
            }
            Self::DrainLink(_, drain) => {
                for adjacency in on_chosen {
                    adjacency.drained = drain == Drain::Hard;
                    let for_faults = adjacency.penalty / FAULT_PENALTY * FAULT_PENALTY;
                    adjacency.penalty = for_faults.saturating_add(node_penalty + penalty_of(drain));
                }
            }
            Self::Metric(_, metric) => {
                for adjacency in on_chosen {
                    adjacency.metric = metric.get();
                }
            }
        }
    }
}

impl fmt::Display for Interfaces {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} has no adjacency", self.node)?;
        if let Some(neighbor) = &self.neighbor {
            write!(f, " with {neighbor}")?;
        }
        self.interface
            .as_ref()
            .map_or(Ok(()), |name| write!(f, " on {:.80}", name.escape_debug().to_string()))
    }
}

impl Snapshot {
    /// The snapshot as it would be after all of `changes`.
    pub(super) fn changed_by(&self, changes: &[Change]) -> Result<Self, WhatIfError> {
        let mut after = self.clone();
        for change in changes {
            let node = change.node();
            self.require_node(node)?;
            // In `self`, so that a link which an earlier change has failed is still known.
            let chosen = change.interfaces().map(|it| self.indexes(it)).transpose()?.unwrap_or_default();
            for area in &mut after.areas {
                if *node == self.config.node {
                    change.edit(&mut area.own, &chosen);
                }
                if let Some(mut db) = area.adjacencies(node) {
                    remove_penalty(&mut db);
                    change.edit(&mut db, &chosen);
                    add_penalty(&mut db);
                    area.set_adjacencies(node, &db);
                }
            }
        }
        Ok(after)
    }

    fn indexes(&self, wanted: &Interfaces) -> Result<BTreeSet<u32>, WhatIfError> {
        wanted.neighbor.iter().try_for_each(|neighbor| self.require_node(neighbor))?;
        let dbs = self.areas.iter().filter_map(|area| self.adjacencies_of(area, &wanted.node));
        let indexes: BTreeSet<u32> = dbs
            .flat_map(|db| db.adjacencies)
            .filter(|it| wanted.neighbor.as_ref().is_none_or(|name| name.as_str() == it.neighbor))
            .filter(|it| {
                let is_named = |name: &String| *name == it.interface || name.parse() == Ok(it.ifindex);
                wanted.interface.as_ref().is_none_or(is_named)
            })
            .map(|it| it.ifindex)
            .collect();
        if indexes.is_empty() { Err(WhatIfError::NoLink(wanted.clone())) } else { Ok(indexes) }
    }
}
