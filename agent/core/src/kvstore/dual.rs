//! The diffusing update algorithm (DUAL), with every link at cost 1. It keeps the parents of all nodes free of loops
//! at every moment, and ends with a tree of shortest paths to the best root that offers itself.

use std::collections::{BTreeMap, BTreeSet};

use weft_proto::{NodeName, wire::kvstore::dual::Kind};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// Beyond any real path. It keeps a peer's numbers from overflowing ours.
const MAX_HOPS: u32 = 65_535;

/// How good a way to a root is. The least is the best, and a better root beats any number of hops.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Distance {
    /// A hash of the name, so that the root changes only a few times in whatever order the nodes start.
    rank: u64,
    pub(super) root: NodeName,
    pub(super) hops: u32,
}

impl Distance {
    pub(crate) fn new(root: NodeName, hops: u32) -> Self {
        Self { rank: xxh3_64(root.as_str().as_bytes()), root, hops }
    }

    fn and_a_hop(&self) -> Self {
        Self { hops: self.hops + 1, ..self.clone() }
    }
}

/// A message for a neighbour: its kind, and our distance.
pub(crate) type Message = (NodeName, Kind, Option<Distance>);

/// A search for a new parent. The node reports itself unreachable until every neighbour has replied, so
/// that nothing which changes meanwhile can mislead them.
struct Search {
    awaited: BTreeSet<NodeName>,
    /// The parent that was lost. A query from it is answered only when the search ends.
    old_parent: Option<NodeName>,
    owes_reply: bool,
}

pub(crate) struct Route {
    pub(super) distance: Option<Distance>,
    pub(super) parent: Option<NodeName>,
    /// This node as a root, if it offers to be one.
    offer: Option<Distance>,
    /// The least distance since the last search. A neighbour that is closer than this is no descendant.
    feasible: Option<Distance>,
    /// Each neighbour's distance, and its place among equals. Nodes order those differently, which spreads children.
    reported: BTreeMap<NodeName, (Distance, u64)>,
    search: Option<Search>,
    seed: u64,
}

impl Route {
    pub(crate) fn new(node: &NodeName, offers: bool) -> Self {
        let own = Distance::new(node.clone(), 0);
        let (seed, offer) = (own.rank, offers.then_some(own));
        Self {
            distance: offer.clone(),
            parent: None,
            feasible: offer.clone(),
            offer,
            reported: BTreeMap::new(),
            search: None,
            seed,
        }
    }

    pub(crate) fn is_active(&self) -> bool {
        self.search.is_some()
    }

    pub(crate) fn is_void(&self) -> bool {
        self.distance.is_none() && self.search.is_none()
    }

    /// Whether `neighbor` has a way to the same root.
    pub(crate) fn shares_root_with(&self, neighbor: &NodeName) -> bool {
        let both = self.distance.as_ref().zip(self.reported.get(neighbor));
        both.is_some_and(|(ours, (theirs, _))| ours.root == theirs.root)
    }

    /// Of the neighbours that are `eligible`, the one closest to the root.
    pub(crate) fn closest(&self, eligible: impl Fn(&NodeName) -> bool) -> Option<(&NodeName, &Distance)> {
        let closest = self.reported.iter().filter(|(name, _)| eligible(name)).min_by_key(|(_, order)| *order);
        closest.map(|(name, (distance, _))| (name, distance))
    }

    pub(crate) fn receive(
        &mut self,
        (from, kind, distance): Message,
        neighbors: &BTreeSet<NodeName>,
        out: &mut Vec<Message>,
    ) {
        let place = xxh3_64_with_seed(from.as_str().as_bytes(), self.seed);
        match distance.filter(|distance| distance.hops < MAX_HOPS) {
            Some(distance) => self.reported.insert(from.clone(), (distance, place)),
            None => self.reported.remove(&from),
        };
        if let (Kind::Reply, Some(search)) = (kind, &mut self.search) {
            search.awaited.remove(&from);
        }
        self.advance(neighbors, out);
        match (kind, &mut self.search) {
            (Kind::Query, Some(search)) if search.old_parent.as_ref() == Some(&from) => {
                search.owes_reply = true
            }
            (Kind::Query, _) => out.push((from, Kind::Reply, self.distance.clone())),
            _ => {}
        }
    }

    /// `neighbors` no longer holds `gone`.
    pub(crate) fn lose(&mut self, gone: &NodeName, neighbors: &BTreeSet<NodeName>, out: &mut Vec<Message>) {
        self.reported.remove(gone);
        self.parent.take_if(|parent| parent == gone);
        if let Some(search) = &mut self.search {
            search.awaited.remove(gone);
            search.old_parent.take_if(|parent| parent == gone);
        }
        self.advance(neighbors, out);
    }

    /// The best parent and the distance through it, unless only a search can show that it makes no loop.
    fn successor(&self) -> (Option<NodeName>, Option<Distance>) {
        let is_feasible = |distance: &Distance| self.feasible.as_ref().is_none_or(|least| distance < least);
        match (self.closest(|_| true), &self.offer) {
            (Some((name, distance)), offer) if offer.as_ref().is_none_or(|offer| distance < offer) => {
                is_feasible(distance).then(|| (name.clone(), distance.and_a_hop())).unzip()
            }
            // A node that has lost a better root searches first, so that its descendants forget that root.
            (_, offer) => (
                None,
                offer.clone().filter(|offer| self.feasible.as_ref().is_none_or(|least| offer == least)),
            ),
        }
    }

    fn advance(&mut self, neighbors: &BTreeSet<NodeName>, out: &mut Vec<Message>) {
        let finished = self.search.take_if(|search| search.awaited.is_empty());
        if self.search.is_some() {
            return;
        }
        if neighbors.is_empty() {
            self.feasible = None;
        }
        let (parent, distance) = self.successor();
        let old_parent = std::mem::replace(&mut self.parent, parent);
        let changed = std::mem::replace(&mut self.distance, distance.clone()) != distance;
        let least = self.feasible.take();
        self.feasible = distance.clone().and_then(|distance| least.into_iter().chain([distance]).min());
        if changed {
            let kind = if distance.is_some() { Kind::Update } else { Kind::Query };
            out.extend(neighbors.iter().map(|neighbor| (neighbor.clone(), kind, distance.clone())));
            if kind == Kind::Query && !neighbors.is_empty() {
                self.search = Some(Search { awaited: neighbors.clone(), old_parent, owes_reply: false });
            }
        }
        if let Some(Search { old_parent: Some(asker), owes_reply: true, .. }) = finished {
            out.push((asker, Kind::Reply, distance));
        }
    }
}
