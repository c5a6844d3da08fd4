//! The choice among the advertisers of a prefix.

use std::sync::Arc;

use smallvec::SmallVec;
use weft_fib::NextHop;

use super::{
    Learned,
    area::AreaState,
    graph::{Graph, NodeId},
    rib_policy::Statement,
    sets::Member,
    spf::Spf,
};
use crate::route::{Attributes, Drain};

/// The rules in the order in which they apply, which is that of [`Candidate::rank`].
const RULES: [&str; 5] = ["drain", "path preference", "source preference", "distance", "IGP cost"];

/// An advertisement whose advertiser is reachable.
#[derive(Clone, Copy)]
pub(crate) struct Candidate<'a> {
    pub(crate) member: &'a Member,
    pub(crate) id: NodeId,
    pub(crate) cost: u64,
    pub(crate) drain: Drain,
}

impl<'a> Candidate<'a> {
    pub(crate) fn new(member: &'a Member, graph: &Graph, spf: &Spf) -> Option<Self> {
        let id = graph.id(member.node.as_str())?;
        let cost = spf.cost(id)?;
        // A drained node still prefers its own prefixes for what does reach it.
        let drain = if cost == 0 { Drain::None } else { graph.node(id).drain.max(member.attributes.drain) };
        Some(Self { member, id, cost, drain })
    }

    /// The least is the best.
    pub(crate) fn rank(&self) -> [u64; 5] {
        let [path, source, distance] = self.member.attributes.rank();
        [self.drain as u64, path, source, distance, self.cost]
    }

    /// The rule on which this loses to `winner`, if it does.
    pub(crate) fn loses_on(&self, winner: &Self) -> Option<&'static str> {
        self.rank()
            .into_iter()
            .zip(winner.rank())
            .position(|(ours, theirs)| ours != theirs)
            .map(|rule| RULES[rule])
    }
}

/// The candidates that tie for the best rank.
pub(crate) fn winners<'a>(candidates: impl Iterator<Item = Candidate<'a>>) -> SmallVec<[Candidate<'a>; 2]> {
    let mut all: SmallVec<[Candidate; 2]> = candidates.collect();
    let best = all.iter().map(Candidate::rank).min();
    all.retain(|candidate| Some(candidate.rank()) == best);
    all
}

pub(crate) fn candidates<'a>(
    members: &'a [Member],
    areas: &[AreaState],
) -> impl Iterator<Item = Candidate<'a>> {
    members
        .iter()
        .filter_map(|member| Candidate::new(member, &areas[member.area].graph, &areas[member.area].spf))
}

/// Fills `hops` with the next hops to `winners`. It stays empty if this node is one of them, or if there are
/// fewer than they ask for.
pub(crate) fn next_hops(
    winners: &[Candidate],
    areas: &[AreaState],
    statement: Option<&Statement>,
    hops: &mut Vec<NextHop>,
) {
    hops.clear();
    if winners.iter().any(|winner| winner.cost == 0) {
        return;
    }
    for winner in winners {
        let area = &areas[winner.member.area];
        hops.extend(area.exits_to(winner.id).map(|exit| NextHop {
            ifindex: exit.ifindex,
            gateway: exit.gateway,
            weight: statement.map_or(1, |statement| statement.weight(&exit.neighbor, &area.name)),
        }));
    }
    hops.sort_unstable();
    hops.dedup_by_key(|hop| (hop.ifindex, hop.gateway));
    if winners.iter().any(|winner| hops.len() < winner.member.attributes.min_nexthops as usize) {
        hops.clear();
    }
    // A policy steers traffic, and never takes away the last way.
    if hops.iter().any(|hop| hop.weight > 0) {
        hops.retain(|hop| hop.weight > 0);
    }
    if hops.iter().all(|hop| hop.weight == hops[0].weight) {
        hops.iter_mut().for_each(|hop| hop.weight = 1);
    }
}

/// What a border node passes on, given the winners and their next hops.
pub(super) fn learned(winners: &[Candidate], hops: &[NextHop], areas: &[AreaState]) -> Option<Arc<Learned>> {
    if winners.iter().any(|winner| winner.cost == 0) {
        return Some(Learned::Local.into());
    }
    let first = winners.first().filter(|_| !hops.is_empty())?;
    let mut attributes = Attributes::clone(&first.member.attributes);
    attributes.distance = attributes.distance.saturating_add(1);
    attributes.drain = first.drain;
    attributes.areas.clear();
    // Traffic may take the way of any winner, so the route has crossed the areas of all.
    for winner in winners {
        for area in winner.member.attributes.areas.iter().chain([&areas[winner.member.area].name]) {
            if !attributes.areas.contains(area) {
                attributes.areas.push(area.clone());
            }
        }
    }
    Some(Learned::Remote(attributes.into()).into())
}
