//! How a border chooses between its areas, so that no preference can make a loop.
//!
//! Within an area all nodes rank alike, so each hop brings a packet nearer to the winners. Across areas a policy can
//! raise a preference, and a route can then look better than the one that it came from. What no policy can change is
//! a route's [`Progress`]: its kind, drain, distance and cost. That falls at each hop within an area, and falls
//! when a border sends on what its own advertisement has drawn. So a packet can only loop if a border takes it off
//! the way to an area's winners, and onto a route with less progress. A border therefore never does that.

use std::sync::Arc;

use smallvec::SmallVec;
use weft_proto::Prefix;

use super::{
    export::passed_on,
    selection::{Candidate, Rank, Selector, Winners, winners},
};
use crate::{
    AreaId, NodeId, policy,
    route::{Attributes, Drain},
};

/// A rank without the preferences. The fields decide in this order, and the least is the furthest along.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Progress {
    summary: bool,
    learnt: bool,
    drain: Drain,
    distance: u32,
    cost: u64,
}

impl From<Rank> for Progress {
    fn from(rank: Rank) -> Self {
        Self {
            summary: rank.summary,
            learnt: rank.learnt,
            drain: rank.drain,
            distance: rank.preference.distance,
            cost: rank.cost,
        }
    }
}

/// Whether `route` is at least as far along as `rank`, if neither drain nor cost is counted.
pub(super) fn keeps_up_with(route: &Attributes, rank: Rank, is_loop_free: bool) -> bool {
    let other = Progress::from(rank);
    let (summary, learnt) = (route.summary && is_loop_free, route.learnt && is_loop_free);
    Progress { summary, learnt, distance: route.distance, ..other } <= other
}

/// The best of `candidates` for `prefix` that is safe to take.
pub(super) fn choose<'a>(selector: Selector, prefix: Prefix, candidates: &[Candidate<'a>]) -> Winners<'a> {
    let best = winners(candidates.iter().copied());
    let is_safe = |choice: &Winners| {
        selector.areas.keys().all(|area| may_leave(selector, area, prefix, choice, candidates))
    };
    if is_safe(&best) {
        return best;
    }
    let by_area = selector.areas.keys().map(|area| winners(in_area(candidates, area)));
    let mut by_area: SmallVec<[Winners; 2]> = by_area.filter(|winners| !winners.is_empty()).collect();
    by_area.sort_by_key(|winners| winners[0].rank);
    // The winners with the most progress are always safe.
    by_area.into_iter().find(is_safe).unwrap_or(best)
}

/// A host's own advertisement, if it must win over `choice`. No path crosses a host, so a neighbour that reaches no better
/// advertiser sends its traffic here, and the host must not pass that on to a route with less progress.
pub(super) fn kept_by_host<'a>(
    selector: Selector,
    choice: &Winners,
    candidates: &[Candidate<'a>],
) -> Option<Candidate<'a>> {
    let chosen = choice.first().filter(|chosen| !chosen.is_local())?.rank;
    candidates.iter().copied().filter(Candidate::is_local).find(|own| {
        let (id, area) = (own.advertisement.area, &selector.areas[own.advertisement.area]);
        let this = area.graph.node(NodeId::SELF);
        let Some(rank) =
            own.public_rank.filter(|_| this.is_host && !area.graph.carries_transit(NodeId::SELF))
        else {
            return false;
        };
        let comes_here = |neighbor| {
            in_area(candidates, id).all(|it| it.rank >= rank || area.spf_of(neighbor).cost(it.id).is_none())
        };
        Progress::from(chosen) > Progress::from(rank) && this.edges.iter().any(|edge| comes_here(edge.to))
    })
}

fn in_area<'a>(candidates: &[Candidate<'a>], area: AreaId) -> impl Iterator<Item = Candidate<'a>> {
    candidates.iter().copied().filter(move |candidate| candidate.advertisement.area == area)
}

/// The winners of `area` as its other nodes see them.
fn public_winners<'a>(candidates: &[Candidate<'a>], area: AreaId) -> Winners<'a> {
    winners(in_area(candidates, area).filter_map(|it| Some(Candidate { rank: it.public_rank?, ..it })))
}

/// Whether the traffic of `area` is safe with this node if it goes to `choice`.
fn may_leave(
    selector: Selector,
    area: AreaId,
    prefix: Prefix,
    choice: &Winners,
    candidates: &[Candidate],
) -> bool {
    let advances_on = |winner: &Candidate| {
        choice[0].is_local() || Progress::from(choice[0].rank) <= Progress::from(winner.rank)
    };
    // What this node's import policy rejects may still draw traffic, from nodes that import differently.
    if winners(in_area(candidates, area)).iter().any(|own| own.public_rank.is_none() && !advances_on(own)) {
        return false;
    }
    let theirs = public_winners(candidates, area);
    let Some(winner) = theirs.first().filter(|winner| !advances_on(winner)) else { return true };
    let (state, route) = (&selector.areas[area], passed_on(choice, selector.areas));
    if route.areas.contains(&state.name) || winner.is_local() {
        // The route would lead back into the area, or this node's own advertisement has drawn the traffic.
        return false;
    }
    // If this node's route becomes a winner of the area, whatever comes here is meant for it.
    let originates = in_area(candidates, area).any(|candidate| candidate.is_local());
    let suppressed = selector.summaries.iter().any(|summary| summary.suppresses(prefix, &state.name));
    let ours = if originates || suppressed || state.graph.node(NodeId::SELF).is_host {
        None
    } else {
        rank_of_export(selector, area, prefix, route.into())
    };
    ours.is_some_and(|ours| ours <= winner.rank) || !theirs.iter().any(|it| state.carries_transit_to(it.id))
}

/// The rank, at no cost, that `area` gives a route which this node passes on. `None` if a policy rejects it.
pub(super) fn rank_of_export(
    selector: Selector,
    area: AreaId,
    prefix: Prefix,
    route: Arc<Attributes>,
) -> Option<Rank> {
    let area = &selector.areas[area];
    let seen =
        policy::filter(area.import.as_ref(), prefix, &policy::filter(area.export.as_ref(), prefix, &route)?)?;
    let this = area.graph.node(NodeId::SELF);
    let drain = if this.cannot_forward() { Drain::Hard } else { this.drain.max(seen.drain) };
    Some(Rank { summary: seen.summary, learnt: seen.learnt, drain, preference: seen.preference(), cost: 0 })
}
