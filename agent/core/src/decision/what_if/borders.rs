//! What borders pass from one area of a snapshot to another follows from their own routes, and so changes with them.
//! Left as it was, it would offer a way to a node that has failed.

use std::{collections::BTreeMap, sync::Arc};

use weft_proto::{AreaName, Map, NodeName, Prefix};

use crate::{
    decision::{Decision, Snapshot, export::passed_on, selection::Candidate},
    route::{Attributes, Drain, PrefixTable},
};

/// A route crosses one more border in each round. Policies with no stable outcome would go on for ever.
const MAX_ROUNDS: usize = 16;

impl Snapshot {
    /// Runs Decision for each border, until what they pass on stays as it is.
    pub(super) fn follow_borders(&mut self) {
        let mut memberships: BTreeMap<NodeName, usize> = BTreeMap::new();
        for node in self.areas.iter().flat_map(|area| area.members()) {
            *memberships.entry(node).or_default() += 1;
        }
        memberships.retain(|_, areas| *areas > 1);
        let original = self.clone();
        for _ in 0..MAX_ROUNDS {
            let mut changed = false;
            for border in memberships.keys() {
                changed |= self.follow_border(border, &original);
            }
            if !changed {
                return;
            }
        }
    }

    /// Returns whether anything has changed. A route that is withdrawn in one round may come back in the next, so it
    /// is the `original` that says which routes the border's policies let through.
    fn follow_border(&mut self, border: &NodeName, original: &Self) -> bool {
        let Some(decision) = self.decide_for(border) else { return false };
        let (learned, mut changed) = (decision.passed_on(), false);
        let known: Vec<AreaName> = self.areas.iter().map(|area| area.name.clone()).collect();
        for (area, original) in self.areas.iter_mut().zip(&original.areas) {
            let Some(db) = area.adjacencies(border) else { continue };
            let offer = |prefix| learned.get(&prefix).filter(|route| !route.areas.contains(&area.name));
            let (old, allowed) = (area.prefixes(border), original.prefixes(border));
            let kept = allowed.iter().filter_map(|(prefix, attributes)| {
                if !attributes.areas.last().is_some_and(|source| known.contains(source)) {
                    return Some((prefix, attributes.clone()));
                }
                // The preferences and tags are the work of an export policy, which only the border knows.
                let Attributes { distance, drain, areas, .. } = Attributes::clone(offer(prefix)?);
                let drain = if db.cannot_forward { Drain::Hard } else { drain };
                Some((prefix, Attributes { distance, drain, areas, ..Attributes::clone(attributes) }.into()))
            });
            // For the same reason, only a sketch's border is known to pass on every route.
            let offered = learned.keys().filter(|_| self.is_sketch);
            let new: PrefixTable =
                kept.chain(offered.filter_map(|&prefix| Some((prefix, offer(prefix)?.clone())))).collect();
            let mut differs = false;
            old.diff(&new, |_, _, _| differs = true);
            if differs {
                area.set_prefixes(border, &new);
                changed = true;
            }
        }
        changed
    }
}

impl Decision {
    /// The routes that this node has learnt, each as it would enter another area.
    fn passed_on(&self) -> Map<Prefix, Arc<Attributes>> {
        let routed = self.sets.live().filter(|(_, set)| !set.hops.is_empty()).filter_map(|(id, set)| {
            let winners = self.selector().winners(set);
            (!winners.is_empty() && !winners.iter().any(Candidate::is_local))
                .then(|| (id, Arc::new(passed_on(&winners, &self.areas))))
        });
        let routed: Map<_, _> = routed.collect();
        self.sets.table().iter().filter_map(|(&prefix, id)| Some((prefix, routed.get(id)?.clone()))).collect()
    }
}
