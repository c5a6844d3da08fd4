//! Which nodes of an area can reach each other, and which no longer could.

use std::{cmp::Reverse, collections::BTreeSet};

use smallvec::SmallVec;
use typed_index_collections::{TiVec, ti_vec};
use weft_proto::{Map, NodeName};

use crate::{NodeId, decision::Graph};

/// Whether other nodes' traffic may cross `node`.
/// Two nodes reach each other just if some part has both. A node that carries no transit can be in several.
struct Parts<'a> {
    members: Vec<Vec<&'a NodeName>>,
    of: Map<&'a NodeName, SmallVec<[usize; 1]>>,
}

impl<'a> Parts<'a> {
    fn new(graph: &'a Graph) -> Self {
        let neighbors = |id| graph.node(id).edges.iter().filter(|edge| !edge.drained).map(|edge| edge.to);
        let mut parts: Vec<Vec<NodeId>> = Vec::new();
        let mut last_part: TiVec<NodeId, Option<usize>> = ti_vec![None; graph.nodes().len()];
        for (start, _) in graph.nodes() {
            if !graph.carries_transit(start) {
                let alike = neighbors(start).filter(|&other| start < other && !graph.carries_transit(other));
                parts.extend(alike.map(|other| vec![start, other]));
            } else if last_part[start].is_none() {
                let (number, mut part, mut next) = (Some(parts.len()), vec![start], 0);
                last_part[start] = number;
                while let Some(&id) = part.get(next) {
                    next += 1;
                    if graph.carries_transit(id) {
                        let is_new =
                            |&other: &NodeId| std::mem::replace(&mut last_part[other], number) != number;
                        part.extend(neighbors(id).filter(is_new));
                    }
                }
                parts.push(part);
            }
        }
        let named = |part: &Vec<NodeId>| part.iter().map(|&id| &graph.node(id).name).collect();
        let members: Vec<Vec<&NodeName>> = parts.iter().map(named).collect();
        let mut of: Map<_, SmallVec<_>> = Map::default();
        for (number, part) in members.iter().enumerate() {
            for &name in part {
                of.entry(name).or_default().push(number);
            }
        }
        Self { members, of }
    }

    fn of(&self, node: &NodeName) -> &[usize] {
        self.of.get(node).map_or(&[], |parts| parts)
    }

    fn joins(&self, a: &NodeName, b: &NodeName) -> bool {
        a == b || self.of(a).iter().any(|part| self.of(b).contains(part))
    }
}

/// The nodes that lose their way to the largest piece of what they could reach `before`. Of equal pieces, the one with
/// the lowest name counts as the largest, so that every node gives the same answer.
pub(super) fn separated(before: &Graph, after: &Graph, failed: &BTreeSet<&NodeName>) -> Vec<NodeName> {
    let (was, is) = (Parts::new(before), Parts::new(after));
    let mut separated = Vec::new();
    for mut survivors in was.members {
        survivors.retain(|name| !failed.contains(name));
        survivors.sort();
        let mut pieces: Map<usize, Vec<&NodeName>> = Map::default();
        for &name in &survivors {
            for &part in is.of(name) {
                pieces.entry(part).or_default().push(name);
            }
        }
        let alone = survivors.iter().map(|&name| vec![name]);
        let Some(largest) =
            pieces.into_values().chain(alone).min_by_key(|it| (Reverse(it.len()), it.clone()))
        else {
            continue;
        };
        let outside = survivors.into_iter().filter(|name| largest.binary_search(name).is_err());
        separated.extend(outside.filter(|name| largest.iter().any(|other| !is.joins(name, other))).cloned());
    }
    separated
}
