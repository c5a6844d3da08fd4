//! The choice among the advertisers of a prefix.

use std::fmt;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use weft_fib::NextHop;

use super::{area::Areas, graph::Graph, rib_policy::Statement, sets::Advertisement, spf::Spf};
use crate::{
    NodeId,
    route::{Drain, Preference},
};

/// A rule of selection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rule {
    /// Undrained, then soft, then hard.
    #[serde(rename = "drain")]
    Drain,
    /// The higher.
    #[serde(rename = "path preference")]
    PathPreference,
    /// The higher.
    #[serde(rename = "source preference")]
    SourcePreference,
    /// The lower.
    #[serde(rename = "distance")]
    Distance,
    /// The lower.
    #[serde(rename = "IGP cost")]
    Cost,
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// How good a candidate is. The fields decide in this order, and the least is the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub(super) drain: Drain,
    pub(super) preference: Preference,
    pub(super) cost: u64,
}

impl Rank {
    /// The first rule that tells this from `other`.
    pub(super) fn differs_on(&self, other: &Self) -> Option<Rule> {
        let rules = [
            (Rule::Drain, self.drain != other.drain),
            (Rule::PathPreference, self.preference.path != other.preference.path),
            (Rule::SourcePreference, self.preference.source != other.preference.source),
            (Rule::Distance, self.preference.distance != other.preference.distance),
            (Rule::Cost, self.cost != other.cost),
        ];
        rules.into_iter().find_map(|(rule, differs)| differs.then_some(rule))
    }
}

/// An advertisement whose advertiser is reachable.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub(super) advertisement: &'a Advertisement,
    pub(super) id: NodeId,
    pub(super) rank: Rank,
}

impl<'a> Candidate<'a> {
    pub(super) fn new(advertisement: &'a Advertisement, graph: &Graph, spf: &Spf) -> Option<Self> {
        let (id, attributes) = (graph.id(advertisement.node.as_str())?, &advertisement.attributes);
        let cost = spf.cost(id)?;
        // A drained node still prefers its own prefixes for what does reach it.
        let drain = if cost == 0 { Drain::None } else { graph.node(id).drain.max(attributes.drain) };
        Some(Self { advertisement, id, rank: Rank { drain, preference: attributes.preference(), cost } })
    }

    /// Whether the advertiser is the node that selects.
    pub(super) fn is_local(&self) -> bool {
        self.rank.cost == 0
    }
}

pub(super) type Winners<'a> = SmallVec<[Candidate<'a>; 2]>;

/// The candidates that tie for the best rank.
pub(super) fn winners<'a>(candidates: impl Iterator<Item = Candidate<'a>>) -> Winners<'a> {
    let mut all: Winners = candidates.collect();
    let best = all.iter().map(|candidate| candidate.rank).min();
    all.retain(|candidate| Some(candidate.rank) == best);
    all
}

pub(super) fn candidates<'a>(
    advertisements: &'a [Advertisement],
    areas: &Areas,
) -> impl Iterator<Item = Candidate<'a>> {
    advertisements.iter().filter_map(|it| Candidate::new(it, &areas[it.area].graph, &areas[it.area].spf))
}

/// Fills `hops` with the next hops to `winners`. It stays empty if this node is one of them, or if there are
/// fewer than they ask for.
pub(super) fn next_hops(
    winners: &[Candidate],
    areas: &Areas,
    statement: Option<&Statement>,
    hops: &mut Vec<NextHop>,
) {
    hops.clear();
    if winners.iter().any(Candidate::is_local) {
        return;
    }
    for winner in winners {
        let area = &areas[winner.advertisement.area];
        hops.extend(area.first_hops_to(winner.id).map(|first| NextHop {
            ifindex: first.ifindex,
            gateway: first.gateway,
            weight: statement.map_or(1, |statement| statement.weight(&first.neighbor, &area.name)),
        }));
    }
    hops.sort_unstable();
    hops.dedup_by_key(|hop| (hop.ifindex, hop.gateway));
    if winners.iter().any(|winner| hops.len() < winner.advertisement.attributes.min_nexthops as usize) {
        hops.clear();
    }
    // A policy steers traffic, and never takes away the last way.
    if hops.iter().any(|hop| hop.weight > 0) {
        hops.retain(|hop| hop.weight > 0);
    }
    if hops.iter().all(|hop| hop.weight == hops[0].weight) {
        for hop in hops {
            hop.weight = 1;
        }
    }
}
