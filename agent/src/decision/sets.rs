//! Prefixes point to the set of their advertisers, and only the sets have next hops. So a topology change
//! touches no prefix, and each set is one nexthop group in the kernel.

use std::{
    collections::{VecDeque, hash_map::Entry},
    sync::Arc,
    time::Instant,
};

use weft_fib::NextHop;
use weft_proto::{Map, NodeName, Prefix};

use super::Learned;
use crate::route::Attributes;

pub(crate) type SetId = u32;

/// One advertisement of a prefix.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Member {
    /// The area's place in the config.
    pub(crate) area: usize,
    pub(crate) node: NodeName,
    pub(crate) attributes: Arc<Attributes>,
}

/// What makes prefixes share their next hops.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    /// Sorted. A member is there twice while its prefix is in two of a node's keys.
    pub(crate) members: Vec<Member>,
    /// The statement of the RIB policy that applies.
    pub(crate) statement: Option<usize>,
}

#[derive(Default)]
pub(crate) struct AdvertiserSet {
    pub(crate) identity: Arc<Identity>,
    /// Whether another node is among the members. The FIB hears only of such sets.
    pub(crate) is_remote: bool,
    /// What the FIB has been given.
    pub(crate) hops: Vec<NextHop>,
    /// What it will be given, and when.
    pub(super) deferred: Option<(Instant, Vec<NextHop>)>,
    pub(super) learned: Option<Arc<Learned>>,
    prefixes: usize,
}

impl AdvertiserSet {
    /// The next hops once any ordered update is done.
    pub(crate) fn final_hops(&self) -> &[NextHop] {
        self.deferred.as_ref().map_or(&self.hops, |(_, hops)| hops)
    }
}

/// One change to a prefix's advertisers.
#[derive(Clone, PartialEq)]
pub(super) struct Edit {
    pub(super) remove: Option<Member>,
    pub(super) add: Option<Member>,
    pub(super) statement: Option<usize>,
}

pub(crate) struct Sets {
    node: NodeName,
    pub(crate) table: Map<Prefix, SetId>,
    /// A free slot has no members.
    pub(crate) slots: Vec<AdvertiserSet>,
    ids: Map<Arc<Identity>, SetId>,
    /// Sets that have no next hops computed yet.
    pub(super) fresh: Vec<SetId>,
    /// Sets that may have lost their last prefix.
    emptied: Vec<SetId>,
    /// An id is used again only once the FIB has acknowledged the update that ended it. Otherwise the FIB
    /// could give routes that are about to move the next hops of the id's new meaning.
    retired: VecDeque<(u64, SetId)>,
    free: Vec<SetId>,
    /// The prefixes of one key mostly make the same move.
    last_move: Option<(Option<SetId>, Edit, Option<SetId>)>,
}

impl Sets {
    pub(super) fn new(node: NodeName) -> Self {
        Self {
            node,
            table: Map::default(),
            slots: Vec::new(),
            ids: Map::default(),
            fresh: Vec::new(),
            emptied: Vec::new(),
            retired: VecDeque::new(),
            free: Vec::new(),
            last_move: None,
        }
    }

    pub(crate) fn of(&self, prefix: Prefix) -> Option<&AdvertiserSet> {
        self.table.get(&prefix).map(|&id| &self.slots[id as usize])
    }

    pub(crate) fn live(&self) -> impl Iterator<Item = (SetId, &AdvertiserSet)> {
        (0..).zip(&self.slots).filter(|(_, set)| set.prefixes > 0)
    }

    /// Returns the prefix's set before and after.
    pub(super) fn edit(&mut self, prefix: Prefix, edit: Edit) -> (Option<SetId>, Option<SetId>) {
        let from = self.table.get(&prefix).copied();
        let to = match &self.last_move {
            Some((last_from, last_edit, to)) if *last_from == from && *last_edit == edit => *to,
            _ => {
                let to = self.destination(from, &edit);
                self.last_move = Some((from, edit, to));
                to
            }
        };
        if let Some(id) = to {
            self.slots[id as usize].prefixes += 1;
            self.table.insert(prefix, id);
        } else {
            self.table.remove(&prefix);
        }
        if let Some(id) = from {
            self.slots[id as usize].prefixes -= 1;
            self.emptied.extend((self.slots[id as usize].prefixes == 0).then_some(id));
        }
        (from, to)
    }

    fn destination(&mut self, from: Option<SetId>, edit: &Edit) -> Option<SetId> {
        let mut members = from.map(|id| self.slots[id as usize].identity.members.clone()).unwrap_or_default();
        if let Some(at) = members.iter().position(|member| Some(member) == edit.remove.as_ref()) {
            members.remove(at);
        }
        members.extend(edit.add.clone());
        members.sort();
        let is_remote = members.iter().any(|member| member.node != self.node);
        let identity = Arc::new(Identity { statement: edit.statement, members });
        match self.ids.entry(identity.clone()) {
            _ if identity.members.is_empty() => None,
            Entry::Occupied(known) => Some(*known.get()),
            Entry::Vacant(place) => {
                let id = self.free.pop().unwrap_or_else(|| {
                    self.slots.push(AdvertiserSet::default());
                    self.slots.len() as SetId - 1
                });
                self.slots[id as usize] = AdvertiserSet { identity, is_remote, ..AdvertiserSet::default() };
                self.fresh.push(id);
                Some(*place.insert(id))
            }
        }
    }

    /// Ends the sets that have no prefix, as of FIB update `sequence`. Returns those that had next hops.
    pub(super) fn sweep(&mut self, sequence: u64) -> Vec<SetId> {
        self.last_move = None;
        let mut had_hops = Vec::new();
        for id in std::mem::take(&mut self.emptied) {
            let slot = &mut self.slots[id as usize];
            if slot.prefixes == 0 && self.ids.remove(&slot.identity).is_some() {
                had_hops.extend((!std::mem::take(slot).hops.is_empty()).then_some(id));
                self.retired.push_back((sequence, id));
            }
        }
        if self.table.capacity() > 1024 + 8 * self.table.len() {
            self.table.shrink_to_fit();
        }
        had_hops
    }

    pub(super) fn acknowledged(&mut self, sequence: u64) {
        let done = self.retired.partition_point(|(retired, _)| *retired <= sequence);
        self.free.extend(self.retired.drain(..done).map(|(_, id)| id));
    }

    pub(super) fn awaits_acknowledgement(&self, sequence: u64) -> bool {
        self.retired.back().is_some_and(|(retired, _)| *retired == sequence)
    }
}
