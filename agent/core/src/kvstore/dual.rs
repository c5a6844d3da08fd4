//! The diffusing update algorithm (DUAL) for one root, with every link at cost 1. It keeps the parents of
//! all nodes free of loops at every moment, and ends with a tree of shortest paths.

use std::collections::{BTreeMap, BTreeSet};

use weft_proto::{NodeName, wire::kvstore::dual::Kind};

/// Beyond any real path. It keeps a peer's numbers from overflowing ours.
const MAX_DISTANCE: u32 = 65_535;

/// A message for a neighbour: its kind, and our distance.
pub(crate) type Message = (NodeName, Kind, Option<u32>);

/// A search for a new parent. The node reports itself unreachable until every neighbour has replied, so
/// that nothing which changes meanwhile can mislead them.
struct Search {
    awaited: BTreeSet<NodeName>,
    /// The parent that was lost. A query from it is answered only when the search ends.
    old_parent: Option<NodeName>,
    owes_reply: bool,
}

#[derive(Default)]
pub(crate) struct Route {
    pub(super) distance: Option<u32>,
    pub(super) parent: Option<NodeName>,
    is_root: bool,
    /// The least distance since the last search. A neighbour that is closer than this is no descendant.
    feasible: Option<u32>,
    reported: BTreeMap<NodeName, u32>,
    search: Option<Search>,
}

impl Route {
    pub(crate) fn root() -> Self {
        Self { distance: Some(0), is_root: true, ..Self::default() }
    }

    pub(crate) fn is_active(&self) -> bool {
        self.search.is_some()
    }

    pub(crate) fn is_void(&self) -> bool {
        self.distance.is_none() && self.search.is_none()
    }

    pub(crate) fn receive(
        &mut self,
        (from, kind, distance): Message,
        neighbors: &BTreeSet<NodeName>,
        out: &mut Vec<Message>,
    ) {
        match distance.filter(|&distance| distance < MAX_DISTANCE) {
            Some(distance) => self.reported.insert(from.clone(), distance),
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
            (Kind::Query, _) => out.push((from, Kind::Reply, self.distance)),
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

    fn advance(&mut self, neighbors: &BTreeSet<NodeName>, out: &mut Vec<Message>) {
        let finished = self.search.take_if(|search| search.awaited.is_empty());
        if self.is_root || self.search.is_some() {
            return;
        }
        let closest = self
            .reported
            .iter()
            .min_by_key(|&(name, distance)| (distance, Some(name) != self.parent.as_ref()));
        let successor =
            closest.filter(|&(_, &distance)| self.feasible.is_none_or(|feasible| distance < feasible));
        let distance = successor.map(|(_, distance)| distance + 1);
        let old_parent = std::mem::replace(&mut self.parent, successor.map(|(name, _)| name.clone()));
        let changed = std::mem::replace(&mut self.distance, distance) != distance;
        self.feasible =
            distance.map(|distance| self.feasible.map_or(distance, |feasible| feasible.min(distance)));
        if changed {
            let kind = if distance.is_some() { Kind::Update } else { Kind::Query };
            out.extend(neighbors.iter().map(|neighbor| (neighbor.clone(), kind, distance)));
            if kind == Kind::Query && !neighbors.is_empty() {
                self.search = Some(Search { awaited: neighbors.clone(), old_parent, owes_reply: false });
            }
        }
        if let Some(Search { old_parent: Some(asker), owes_reply: true, .. }) = finished {
            out.push((asker, Kind::Reply, distance));
        }
    }
}
