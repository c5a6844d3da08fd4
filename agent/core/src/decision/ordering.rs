//! Ordered FIB updates (RFC 6976). While the old routes still work, nodes take a new next hop in the order of their
//! distance from the destination. A packet then never goes from a node that has moved to one that has not, and so
//! cannot loop. A node that is left with no way goes last, as others may still send through it.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use weft_fib::NextHop;

use super::{area::Areas, graph::TopologyChange, selection::Candidate};
use crate::id::SetId;

/// Nodes further than this from a destination all move at the same time.
const MAX_STEPS: u32 = 64;

/// The next hops that a set has, and those that it should have.
pub(super) struct Move<'a> {
    pub(super) set: SetId,
    pub(super) old: &'a [NextHop],
    pub(super) new: &'a [NextHop],
    pub(super) winners: &'a [Candidate<'a>],
}

struct Deferred {
    hops: Vec<NextHop>,
    until: Instant,
}

#[derive(Default)]
pub(super) struct Ordering {
    step: Duration,
    deferred: BTreeMap<SetId, Deferred>,
    /// No later than the first of them is due.
    deadline: Option<Instant>,
}

impl Ordering {
    pub(super) fn set_step(&mut self, step: Duration) {
        self.step = step;
    }

    /// How long after a planned change every node has taken its new next hops.
    pub(super) fn duration(&self, areas: &Areas) -> Duration {
        let nodes = areas.iter().map(|area| area.graph.nodes().len() as u32).sum::<u32>();
        self.step * nodes.min(MAX_STEPS + 1)
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// The next hops that `set` is waiting to take.
    pub(super) fn pending(&self, set: SetId) -> Option<&[NextHop]> {
        self.deferred.get(&set).map(|deferred| &deferred.hops[..])
    }

    pub(super) fn forget(&mut self, set: SetId) {
        self.deferred.remove(&set);
    }

    /// Whether the kernel is to get the new next hops now. If they must wait, [`Self::release`] yields them later.
    pub(super) fn admit(&mut self, step: &Move, change: TopologyChange, areas: &Areas, now: Instant) -> bool {
        let waiting = self.deferred.remove(&step.set).filter(|deferred| deferred.hops == step.new);
        if step.new == step.old {
            return false;
        }
        let until = match change {
            TopologyChange::Failure => now,
            TopologyChange::Planned => now + self.turn(step.winners, areas),
            TopologyChange::None => waiting.map_or(now, |deferred| deferred.until),
        };
        if until <= now || !step.can_wait(areas) {
            return true;
        }
        self.deferred.insert(step.set, Deferred { hops: step.new.to_vec(), until });
        self.deadline = Some(self.deadline.map_or(until, |deadline| deadline.min(until)));
        false
    }

    /// How long the nodes that are nearer to `winners` take to move.
    fn turn(&self, winners: &[Candidate], areas: &Areas) -> Duration {
        match winners.iter().map(|winner| areas[winner.advertisement.area].spf.depth(winner.id)).max() {
            Some(depth) => self.step * depth.saturating_sub(1).min(MAX_STEPS),
            None => self.duration(areas),
        }
    }

    /// The sets whose turn has come, with their new next hops.
    pub(super) fn release(&mut self, now: Instant) -> Vec<(SetId, Vec<NextHop>)> {
        if self.deadline.is_none_or(|deadline| now < deadline) {
            return Vec::new();
        }
        let due = self.deferred.extract_if(.., |_, deferred| deferred.until <= now);
        let due = due.map(|(set, deferred)| (set, deferred.hops)).collect();
        self.deadline = self.deferred.values().map(|deferred| deferred.until).min();
        due
    }
}

impl Move<'_> {
    /// Whether the move could make a loop or strand packets, and the old next hops still work. Merely dropping some
    /// of them is always safe.
    fn can_wait(&self, areas: &Areas) -> bool {
        let is_old = |new: &NextHop| {
            self.old.iter().any(|old| (old.ifindex, old.gateway) == (new.ifindex, new.gateway))
        };
        let works = |hop: &NextHop| areas.iter().flat_map(|area| &area.first_hops).any(|first| first.is(hop));
        let risky = self.winners.is_empty() || !self.new.iter().all(is_old);
        risky && !self.old.is_empty() && self.old.iter().all(works)
    }
}
