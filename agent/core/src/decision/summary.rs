//! Summaries: which are active, which have a real route, and which of their parts must be advertised all the same.
//!
//! A summary draws the traffic for its whole range. If another node draws it too and has no way to some part, this
//! node advertises that part beside the summary, and the longest match brings the traffic here. That is positive
//! disaggregation, as in RIFT (RFC 9692).

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use smallvec::SmallVec;
use typed_index_collections::TiVec;
use weft_proto::{Map, NodeName, Prefix, Set};

use super::{
    Learned, border,
    marks::SummaryMarks,
    selection::{Candidate, Selector},
    sets::{AdvertiserSet, Sets},
};
use crate::{
    AreaId, NodeId,
    config::Summary,
    id::SetId,
    route::{Attributes, Drain},
};

/// A part stays disaggregated this long after the other node has a way again, so that its kernel has the route first.
const LINGER: Duration = Duration::from_secs(1);

/// The areas that a route enters although a summary covers it.
pub(crate) type Disaggregated = SmallVec<[AreaId; 2]>;

/// A summary with enough routes under it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ActiveSummary {
    pub(crate) config: Summary,
    /// Whether it has a discard route. With a real route it has none, and is passed on like any other.
    pub(crate) discards: bool,
    /// For each area, the least drain among the routes that it stands for there.
    pub(crate) drains: TiVec<AreaId, Drain>,
}

impl ActiveSummary {
    pub(crate) fn attributes(&self, area: AreaId) -> Arc<Attributes> {
        Attributes { drain: self.drains[area], summary: true, ..Attributes::default() }.into()
    }
}

/// The prefixes of `set` within `range`, as advertised in `area`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Part {
    set: SetId,
    area: AreaId,
    range: Prefix,
}

struct Tracked {
    config: Summary,
    /// The more specific routes, and how many of them each set has.
    specifics: Map<Prefix, SetId>,
    sets: BTreeMap<SetId, usize>,
}

#[derive(Default)]
pub(super) struct Summaries {
    tracked: Vec<Tracked>,
    active: Vec<ActiveSummary>,
    /// Each with its end, once it is no longer needed.
    disaggregated: BTreeMap<Part, Option<Instant>>,
    deadline: Option<Instant>,
}

impl Summaries {
    /// Forgets all routes, which must then be noted again.
    pub(super) fn reconfigure(&mut self, summaries: &[Summary]) {
        let track = |config: &Summary| Tracked {
            config: config.clone(),
            specifics: Map::default(),
            sets: BTreeMap::new(),
        };
        self.tracked = summaries.iter().map(track).collect();
    }

    pub(super) fn active(&self) -> &[ActiveSummary] {
        &self.active
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// `prefix` is now reachable by way of `set`, or not at all.
    pub(super) fn note(&mut self, prefix: Prefix, set: Option<SetId>) {
        for tracked in self.tracked.iter_mut().filter(|tracked| tracked.config.covers(prefix)) {
            let old = match set {
                Some(set) => {
                    *tracked.sets.entry(set).or_default() += 1;
                    tracked.specifics.insert(prefix, set)
                }
                None => tracked.specifics.remove(&prefix),
            };
            if let Some(old) = old
                && let Some(count) = tracked.sets.get_mut(&old)
            {
                *count -= 1;
                if *count == 0 {
                    tracked.sets.remove(&old);
                }
            }
        }
    }

    /// The areas in which `prefix`, of `set`, is disaggregated.
    pub(super) fn disaggregated(&self, prefix: Prefix, set: SetId) -> Disaggregated {
        let first = Part { set, area: AreaId::default(), range: Prefix::DEFAULT_V4.min(Prefix::DEFAULT_V6) };
        let parts =
            self.disaggregated.range(first..).map(|(part, _)| part).take_while(|part| part.set == set);
        parts.filter(|part| part.range.contains(prefix)).map(|part| part.area).collect()
    }

    /// Works out the active summaries and their disaggregated parts. Returns the sets whose parts have changed.
    pub(super) fn review(
        &mut self,
        selector: Selector,
        sets: &Sets,
        marks: &SummaryMarks,
        now: Instant,
    ) -> Set<SetId> {
        let (mut active, mut needed) = (Vec::new(), Vec::new());
        for tracked in self.tracked.iter().filter(|it| it.specifics.len() >= it.config.min_routes) {
            let summary = ActiveSummary {
                config: tracked.config.clone(),
                discards: !has_real_route(&tracked.config, selector, sets, marks),
                drains: selector.areas.keys().map(|area| tracked.drain_for(area, selector, sets)).collect(),
            };
            for (id, area) in selector.areas.iter_enumerated() {
                if tracked.config.suppress && tracked.config.is_for(&area.name) {
                    tracked.find_lost_parts(
                        id,
                        &competitors(&summary, id, selector, sets),
                        selector,
                        sets,
                        &mut needed,
                    );
                }
            }
            active.push(summary);
        }
        self.active = active;
        self.keep(needed, now)
    }

    fn keep(&mut self, needed: Vec<Part>, now: Instant) -> Set<SetId> {
        let mut old =
            std::mem::replace(&mut self.disaggregated, needed.into_iter().map(|part| (part, None)).collect());
        let mut changed: Set<SetId> = self
            .disaggregated
            .keys()
            .filter(|part| old.remove(part).is_none())
            .map(|part| part.set)
            .collect();
        for (part, until) in old {
            let until = until.unwrap_or(now + LINGER);
            // The id of a set that has ended may come to mean another.
            if now < until && self.tracked.iter().any(|tracked| tracked.sets.contains_key(&part.set)) {
                self.disaggregated.insert(part, Some(until));
            } else {
                changed.insert(part.set);
            }
        }
        self.deadline = self.disaggregated.values().flatten().copied().min();
        changed
    }
}

impl Tracked {
    /// The least drain among the ways under the summary that do not lead through `area`.
    fn drain_for(&self, area: AreaId, selector: Selector, sets: &Sets) -> Drain {
        // Another border may pass this node's own prefixes back to it, and no traffic takes those ways.
        let remote = self.sets.keys().filter(|&&id| sets[id].learned.as_deref() != Some(&Learned::Local));
        let ways = remote.flat_map(|&id| selector.candidates(&sets[id])).filter(|way| {
            let advertisement = way.advertisement;
            !way.is_local()
                && advertisement.area != area
                && !advertisement.attributes.areas.contains(&selector.areas[area].name)
        });
        ways.map(|way| way.rank.drain).min().unwrap_or_default()
    }

    /// The sets under the summary whose routes could be passed on into `area`.
    fn routes_for<'a>(
        &'a self,
        area: AreaId,
        selector: Selector<'a>,
        sets: &'a Sets,
    ) -> impl Iterator<Item = SetId> {
        self.sets.keys().filter_map(move |&id| match sets[id].learned.as_deref()? {
            Learned::Remote(route) if !route.areas.contains(&selector.areas[area].name) => Some(id),
            _ => None,
        })
    }

    /// Adds the parts that one of the `competitors` in `area` draws and cannot deliver.
    fn find_lost_parts(
        &self,
        area: AreaId,
        competitors: &[(&NodeName, Prefix)],
        selector: Selector,
        sets: &Sets,
        lost: &mut Vec<Part>,
    ) {
        for set in self.routes_for(area, selector, sets) {
            for &(node, range) in competitors {
                if !delivers(node, &sets[set], area, selector) {
                    lost.push(Part { set, area, range });
                }
            }
        }
    }
}

/// Whether the prefix of `summary` has a route that is to be used in place of a discard route.
fn has_real_route(summary: &Summary, selector: Selector, sets: &Sets, marks: &SummaryMarks) -> bool {
    let Some(set) = sets.of(summary.prefix.0).filter(|_| selector.is_loop_free()) else { return false };
    let is_real = |candidate: &Candidate| is_real(candidate, summary, selector, marks);
    if selector.winners(set).iter().any(|winner| winner.is_local() && is_real(winner)) {
        // A node that originates a default route has one in its kernel. Of any other range that ends here, the
        // unused parts would follow a default route, and might come back.
        return summary.prefix.0.length() == 0;
    }
    selector.candidates(set).iter().any(is_real)
}

/// Whether `candidate` leads to a node that has the whole prefix, and not to a discard route.
fn is_real(candidate: &Candidate, summary: &Summary, selector: Selector, marks: &SummaryMarks) -> bool {
    let crossed = &candidate.advertisement.attributes.areas;
    // This node's own summary may come round without its mark, through an older border in an area beyond its sight.
    let may_be_ours = crossed
        .first()
        .is_some_and(|first| summary.is_for(first) && selector.areas.iter().any(|area| area.name == *first))
        && crossed.iter().any(|name| selector.areas.iter().all(|area| area.name != *name));
    !may_be_ours && !marks.has(summary.prefix.0, candidate.advertisement)
}

/// The other nodes that may get the traffic which `summary` is meant to draw from `area`, each with its range.
fn competitors<'a>(
    summary: &ActiveSummary,
    area: AreaId,
    selector: Selector<'a>,
    sets: &'a Sets,
) -> Vec<(&'a NodeName, Prefix)> {
    let (prefix, mut found) = (summary.config.prefix.0, Vec::new());
    // A discard route also catches what only passes through, so it does not matter where the other one advertises.
    for area in selector.areas {
        for (id, node) in area.graph.nodes().filter(|(id, _)| *id != NodeId::SELF) {
            let ranges = node
                .summaries()
                .iter()
                .filter(|range| prefix.contains(**range) && area.spf.cost(id).is_some());
            found.extend(ranges.map(|&range| (&node.name, range)));
        }
    }
    // Whoever else advertises the prefix draws its traffic as well, unless this node's advertisement is the better.
    if let Some(set) = sets.of(prefix) {
        let ours = match set.learned.as_deref() {
            _ if summary.discards => Some(summary.attributes(area)),
            Some(Learned::Remote(route)) => {
                Some(route.clone()).filter(|route| !route.areas.contains(&selector.areas[area].name))
            }
            _ => None,
        };
        let mut candidates = selector.candidates(set);
        candidates.retain(|candidate| candidate.advertisement.area == area);
        let originated = candidates.iter().find(|it| it.is_local()).map(|it| it.public_rank);
        let ours = originated.unwrap_or_else(|| border::rank_of_export(selector, area, prefix, ours?));
        let draws = |it: &&Candidate| {
            !it.is_local()
                && ours
                    .is_none_or(|ours| (it.rank.drain, it.rank.preference) <= (ours.drain, ours.preference))
        };
        found.extend(candidates.iter().filter(draws).map(|it| (&it.advertisement.node, prefix)));
    }
    found.sort();
    found.dedup();
    found
}

/// Whether `node` has as good a way to the prefixes of `set` as this node, other than through `target`. Only the areas
/// that this node's route leads into are looked at, since what the others hold may come from this node.
fn delivers(node: &NodeName, set: &AdvertiserSet, target: AreaId, selector: Selector) -> bool {
    let (winners, target) = (selector.winners(set), &selector.areas[target].name);
    selector.candidates(set).iter().any(|candidate| {
        let (advertisement, area) = (candidate.advertisement, &selector.areas[candidate.advertisement.area]);
        winners.iter().any(|winner| {
            winner.advertisement.area == advertisement.area && candidate.rank.drain <= winner.rank.drain
        }) && !advertisement.attributes.areas.contains(target)
            && area.id_at_last_spf(node).is_some_and(|id| area.spf_of(id).cost(candidate.id).is_some())
    })
}
