//! The labels of a TI-LFA repair (RFC 9855).
//!
//! A packet follows the path that this node will have after convergence, through nodes that still have their old routes.
//! A stretch of that path needs no steering if it is shorter than any way by this node, since the old routes then
//! avoid this node and its failed link. One SID covers such a stretch, and an adjacency label any other link.

use typed_index_collections::TiVec;

use super::{area::AreaState, graph::Edge, spf::Spf};
use crate::NodeId;

/// The most labels that Linux pushes.
const MAX_LABELS: usize = 30;

pub(super) struct Repair<'a> {
    pub(super) area: &'a AreaState,
    /// This node's paths without the failed link.
    pub(super) after: &'a Spf,
    /// What it costs each node to reach this one.
    pub(super) costs_back: &'a TiVec<NodeId, u64>,
    pub(super) has_all_sids: bool,
}

impl Repair<'_> {
    /// The labels for a packet that this node sends along `path`, to a destination that now costs `cost`. `None` if
    /// a node on the way lacks a label that is needed.
    pub(super) fn labels(&self, path: &[(NodeId, Edge)], cost: u64) -> Option<Vec<u32>> {
        let end = path.last()?.1.to;
        // The packet is at the start of `path[at]`, and an ordinary lookup would take it from `path[release]` on.
        let release = (1..path.len()).find(|&at| self.avoids_us(path[at].0, end, cost)).unwrap_or(path.len());
        let (mut labels, mut at) = (Vec::new(), 1);
        while at < release {
            let (from, edge) = &path[at];
            let by_sid = (at..release).rev().find_map(|last| Some((self.sid(*from, path[last].1.to)?, last)));
            let (label, last) =
                by_sid.or_else(|| Some((self.area.graph.adjacency_label(*from, edge)?, at)))?;
            labels.push(label);
            at = last + 1;
        }
        (labels.len() <= MAX_LABELS).then_some(labels)
    }

    /// Whether the old routes of `from` avoid this node on their way to `to`, which costs this node `cost`.
    fn avoids_us(&self, from: NodeId, to: NodeId, cost: u64) -> bool {
        let stretch = self.after.cost(to).zip(self.after.cost(from)).map(|(to, from)| to - from);
        stretch.is_some_and(|stretch| stretch < self.costs_back[from].saturating_add(cost))
    }

    /// The SID of `to`, if that takes a packet there from `from` safely.
    fn sid(&self, from: NodeId, to: NodeId) -> Option<u32> {
        let is_safe = self.has_all_sids && self.avoids_us(from, to, self.area.spf.cost(to)?);
        self.area.sids.get(&self.area.graph.node(to).name).copied().flatten().filter(|_| is_safe)
    }
}
