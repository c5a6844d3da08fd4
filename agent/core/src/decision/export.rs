//! What a border may tell its other areas: the routes that it has selected, and its summaries.

use std::sync::Arc;

use weft_fib::NextHop;
use weft_proto::{Prefix, Set};

use super::{area::Areas, selection::Candidate, sets::Sets, summary::Summaries};
use crate::{
    config::{Config, Summary},
    id::SetId,
    route::Attributes,
};

/// Where a prefix's best route comes from.
#[derive(Debug, PartialEq)]
pub(crate) enum Learned {
    Local,
    /// With the attributes that it has when it is passed to another area.
    Remote(Arc<Attributes>),
}

impl Learned {
    /// What a border passes on, given the winners and their next hops.
    fn new(winners: &[Candidate], hops: &[NextHop], areas: &Areas) -> Option<Self> {
        if winners.iter().any(Candidate::is_local) {
            return Some(Self::Local);
        }
        let first = winners.first().filter(|_| !hops.is_empty())?;
        let mut attributes = Attributes::clone(&first.advertisement.attributes);
        attributes.distance = attributes.distance.saturating_add(1);
        attributes.drain = first.rank.drain;
        attributes.areas.clear();
        // Traffic may take the way of any winner, so the route has crossed the areas of all.
        for advertisement in winners.iter().map(|winner| winner.advertisement) {
            for area in advertisement.attributes.areas.iter().chain([&areas[advertisement.area].name]) {
                if !attributes.areas.contains(area) {
                    attributes.areas.push(area.clone());
                }
            }
        }
        Some(Self::Remote(attributes.into()))
    }
}

/// What other areas may be told, once the kernel has the routes.
#[derive(Default)]
pub(crate) struct Exports {
    pub(crate) routes: Vec<(Prefix, Option<Arc<Learned>>)>,
    /// The active summaries, if they changed.
    pub(crate) summaries: Option<Vec<Summary>>,
}

impl Exports {
    pub(super) fn is_empty(&self) -> bool {
        self.routes.is_empty() && self.summaries.is_none()
    }
}

#[derive(Default)]
pub(super) struct Exporter {
    /// False on a node with one area and no summary, which has nothing to export.
    enabled: bool,
    summaries: Summaries,
    /// The summaries that have a discard route.
    active: Vec<Summary>,
    /// What may have changed since the last export: single prefixes, those of some sets, or all.
    prefixes: Vec<Prefix>,
    sets: Set<SetId>,
    all: bool,
}

impl Exporter {
    pub(super) fn reconfigure(&mut self, config: &Config) {
        self.enabled = config.areas.len() > 1 || !config.summaries.is_empty();
        (self.summaries, self.all) = (Summaries::new(&config.summaries), true);
    }

    /// The prefixes that have a discard route.
    pub(super) fn discards(&self) -> impl Iterator<Item = Prefix> {
        self.active.iter().map(|summary| summary.prefix.0)
    }

    /// `prefix` has other advertisers.
    pub(super) fn prefix_moved(&mut self, prefix: Prefix) {
        if self.enabled {
            self.prefixes.push(prefix);
        }
    }

    /// Brings `learned`, of the set `id`, up to date with its `winners`.
    pub(super) fn selected(
        &mut self,
        id: SetId,
        learned: &mut Option<Arc<Learned>>,
        winners: &[Candidate],
        hops: &[NextHop],
        areas: &Areas,
    ) {
        if !self.enabled {
            return;
        }
        let new = Learned::new(winners, hops, areas);
        if new.as_ref() != learned.as_deref() {
            *learned = new.map(Arc::new);
            self.sets.insert(id);
        }
    }

    /// What has changed since the last call. A prefix that gains or loses a discard route is added to `rerouted`.
    pub(super) fn export(&mut self, sets: &Sets, rerouted: &mut Vec<Prefix>) -> Exports {
        let (all, changed) = (std::mem::take(&mut self.all), std::mem::take(&mut self.sets));
        let mut prefixes = std::mem::take(&mut self.prefixes);
        if self.enabled && (all || !changed.is_empty()) {
            let table = sets.table().iter();
            prefixes.extend(table.filter(|(_, id)| all || changed.contains(id)).map(|(prefix, _)| *prefix));
        }
        prefixes.sort_unstable();
        prefixes.dedup();
        let mut exports = Exports::default();
        for prefix in prefixes {
            let learned = sets.of(prefix).and_then(|set| set.learned.clone());
            self.summaries.note(prefix, learned.is_some());
            exports.routes.push((prefix, learned));
        }
        if !self.summaries.active().eq(&self.active) {
            rerouted.extend(self.discards());
            self.active = self.summaries.active().cloned().collect();
            rerouted.extend(self.discards());
            exports.summaries = Some(self.active.clone());
        }
        exports
    }
}
