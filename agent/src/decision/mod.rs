//! Decision turns the routing keys of all areas into routes.

mod area;
mod graph;
mod rib_policy;
pub(crate) mod selection;
mod sets;
mod spf;
mod summary;

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

pub(crate) use area::AreaState;
use bytes::Bytes;
pub(crate) use graph::Edge;
#[cfg(feature = "sim")]
pub use graph::Graph;
pub use graph::{NodeId, Shift};
use prost::Message;
pub use rib_policy::RibPolicy;
pub(crate) use rib_policy::Statement;
use sets::{Edit, Sets};
pub(crate) use sets::{Member, SetId};
pub use spf::Spf;
use summary::Summaries;
use weft_fib::{GroupKey, NextHop, RibUpdate, Target};
use weft_proto::{AreaName, NodeName, Prefix, Set, wire::routing::AdjacencyDb};

use crate::{
    config::{Config, Summary},
    kvstore::RoutingKey,
    pace::Pace,
    route::{Attributes, PrefixTable},
};

/// The first SPFs of a burst run at once. Under churn they are at least this far apart.
const SPF_SPACING: Duration = Duration::from_millis(5);
const SPF_BURST: Duration = Duration::from_millis(20);
/// A generous cost of an SPF for each link, so that churn takes a bounded share of a large graph's thread.
const SPF_COST_PER_LINK: Duration = Duration::from_nanos(400);
/// Nodes further than this from a destination all move at the same time.
const MAX_ORDERED_STEPS: u32 = 64;

/// Where a prefix's best route comes from.
#[derive(Debug, PartialEq)]
pub(crate) enum Learned {
    Local,
    /// With the attributes that it has when it is passed to another area.
    Remote(Arc<Attributes>),
}

/// What other areas may be told, once the kernel has the routes.
#[derive(Default)]
pub(crate) struct Exports {
    pub(crate) routes: Vec<(Prefix, Option<Arc<Learned>>)>,
    /// The active summaries, if they changed.
    pub(crate) summaries: Option<Vec<Summary>>,
}

/// The result of a computation.
#[derive(Default)]
pub(crate) struct Outcome {
    pub(crate) update: RibUpdate,
    pub(crate) exports: Exports,
    /// The areas whose topology changed, each with the nodes whose keys changed it.
    pub(crate) shifts: Vec<(AreaName, BTreeSet<NodeName>)>,
    /// Whether an SPF ran.
    pub(crate) rerouted: bool,
    /// Whether the FIB must see the update even if it is empty.
    pub(crate) needs_acknowledgement: bool,
}

/// The routes of one node.
pub struct Decision {
    node: NodeName,
    pub(crate) areas: Vec<AreaState>,
    pub(crate) sets: Sets,
    pub(crate) rib_policy: Option<(RibPolicy, Instant)>,
    summaries: Summaries,
    /// The summaries that have a discard route.
    pub(crate) active: Vec<Summary>,
    pub(crate) spf_runs: u64,
    step: Duration,
    /// Whether anything wants [`Exports`].
    exporting: bool,
    /// Whether the FIB has been given the whole table. Until then changes are not listed.
    started: bool,
    /// Prefixes whose route changed, and those whose export may have.
    moved: Vec<Prefix>,
    touched: Vec<Prefix>,
    reselect_all: bool,
    export_all: bool,
    deferred_until: Option<Instant>,
    pace: Pace,
}

impl Decision {
    /// A node with no routes.
    pub fn new(config: &Config, now: Instant) -> Self {
        let mut decision = Self {
            node: config.node.clone(),
            areas: config.areas.iter().map(|area| AreaState::new(area.name.clone(), &config.node)).collect(),
            sets: Sets::new(config.node.clone()),
            rib_policy: None,
            summaries: Summaries::default(),
            active: Vec::new(),
            spf_runs: 0,
            step: Duration::ZERO,
            exporting: false,
            started: false,
            moved: Vec::new(),
            touched: Vec::new(),
            reselect_all: false,
            export_all: false,
            deferred_until: None,
            pace: Pace::new(SPF_BURST, now),
        };
        decision.reconfigure(config);
        decision
    }

    pub(crate) fn reconfigure(&mut self, config: &Config) {
        self.step = config.decision.ordered_step;
        self.summaries = Summaries::new(&config.summaries);
        self.exporting = config.areas.len() > 1 || !config.summaries.is_empty();
        (self.reselect_all, self.export_all) = (true, true);
        for (index, area) in config.areas.iter().enumerate() {
            let old = std::mem::replace(&mut self.areas[index].import, config.policy(area.import.as_ref()));
            if old == self.areas[index].import {
                continue;
            }
            for ((node, _), value) in self.areas[index].shards.clone() {
                let (area, table) = (&self.areas[index], PrefixTable::decode(&value).unwrap_or_default());
                let was = area.admit(&node, table.clone(), old.as_ref());
                self.replace(index, &node, &was, &area.admit(&node, table, area.import.as_ref()));
            }
        }
    }

    pub(crate) fn area(&self, name: &AreaName) -> Option<usize> {
        self.areas.iter().position(|area| area.name == *name)
    }

    /// Takes this node's adjacencies in the area at `index`.
    pub fn set_own(&mut self, index: usize, db: &AdjacencyDb) {
        let area = &mut self.areas[index];
        area.own_changed |= area.own.adjacencies != db.adjacencies;
        area.own.clone_from(db);
        area.graph.set(&self.node, Some(db));
    }

    /// Takes a new value of a routing key, or its expiry. A value that does not decode counts as none, and
    /// makes this return false.
    pub fn key_changed(&mut self, index: usize, key: &str, value: Option<&Bytes>) -> bool {
        let Some((kind, Ok(node))) =
            RoutingKey::parse(key).map(|(kind, node)| (kind, node.parse::<NodeName>()))
        else {
            return true;
        };
        let area = &mut self.areas[index];
        match kind {
            RoutingKey::Adjacencies if node == self.node => true,
            RoutingKey::Adjacencies => {
                let db = value.and_then(|value| AdjacencyDb::decode(value.clone()).ok());
                area.graph.set(&node, db.as_ref()) && db.is_some() == value.is_some()
            }
            RoutingKey::Sid => {
                if value.is_some() {
                    area.sids.insert(node)
                } else {
                    area.sids.remove(&node)
                };
                true
            }
            RoutingKey::Prefixes(shard) => {
                let key = (node.clone(), shard);
                let old = if let Some(value) = value {
                    area.shards.insert(key, value.clone())
                } else {
                    area.shards.remove(&key)
                };
                let new = value.and_then(PrefixTable::decode);
                let valid = new.is_some() == value.is_some();
                let admit = |table: Option<PrefixTable>| {
                    area.admit(&node, table.unwrap_or_default(), area.import.as_ref())
                };
                let (was, is) = (admit(old.as_ref().and_then(PrefixTable::decode)), admit(new));
                self.replace(index, &node, &was, &is);
                valid
            }
        }
    }

    fn replace(&mut self, area: usize, node: &NodeName, was: &PrefixTable, is: &PrefixTable) {
        let member = |attributes: &Arc<Attributes>| Member {
            area,
            node: node.clone(),
            attributes: attributes.clone(),
        };
        was.diff(is, |prefix, was, is| self.edit(prefix, was.map(member), is.map(member)));
    }

    fn edit(&mut self, prefix: Prefix, remove: Option<Member>, add: Option<Member>) {
        let statement = self.rib_policy.as_ref().and_then(|(policy, _)| policy.statement_for(prefix));
        let (from, to) = self.sets.edit(prefix, Edit { remove, add, statement });
        if self.started && from != to {
            let is_remote = [from, to].into_iter().flatten().any(|id| self.sets.slots[id as usize].is_remote);
            self.moved.extend(is_remote.then_some(prefix));
            self.touched.extend(self.exporting.then_some(prefix));
        }
    }

    pub(crate) fn set_rib_policy(&mut self, policy: Option<RibPolicy>, now: Instant) {
        self.rib_policy = policy.map(|policy| {
            let until = now + Duration::from_millis(policy.ttl_ms);
            (policy, until)
        });
        self.reselect_all = true;
        let slots = &self.sets.slots;
        let statement =
            |prefix| self.rib_policy.as_ref().and_then(|(policy, _)| policy.statement_for(prefix));
        let misplaced = self
            .sets
            .table
            .iter()
            .filter(|&(&prefix, &id)| slots[id as usize].identity.statement != statement(prefix));
        for prefix in misplaced.map(|(prefix, _)| *prefix).collect::<Vec<_>>() {
            self.edit(prefix, None, None);
        }
    }

    /// The RIB policy, with the time that it has left.
    pub(crate) fn rib_policy(&self, now: Instant) -> Option<RibPolicy> {
        let (policy, until) = self.rib_policy.as_ref()?;
        Some(RibPolicy { ttl_ms: until.saturating_duration_since(now).as_millis() as u64, ..policy.clone() })
    }

    pub(crate) fn needs_spf(&self) -> bool {
        self.areas.iter().any(|area| area.graph.is_stale() || area.own_changed)
    }

    pub(crate) fn spf_cost(&self) -> Duration {
        SPF_COST_PER_LINK * self.areas.iter().map(|area| area.graph.size() as u32).sum()
    }

    /// How long after a planned change every node has taken its new next hops.
    pub(crate) fn ordering_time(&self) -> Duration {
        let nodes = self.areas.iter().map(|area| area.graph.nodes.len() as u32).sum::<u32>();
        self.step * nodes.min(MAX_ORDERED_STEPS + 1)
    }

    pub(crate) fn deadline(&self, now: Instant) -> Option<Instant> {
        let spf = self.needs_spf().then(|| self.pace.ready_at(now));
        let deadlines = [spf, self.deferred_until, self.rib_policy.as_ref().map(|(_, until)| *until)];
        deadlines.into_iter().flatten().min().filter(|_| self.started)
    }

    /// The FIB has dealt with every update up to `sequence`.
    pub(crate) fn acknowledged(&mut self, sequence: u64) {
        self.sets.acknowledged(sequence);
    }

    /// Computes what has changed, as FIB update `sequence`. The first call yields the whole table.
    #[cfg(feature = "sim")]
    pub fn update(&mut self, sequence: u64, now: Instant) -> RibUpdate {
        self.compute(sequence, now).update
    }

    pub(crate) fn compute(&mut self, sequence: u64, now: Instant) -> Outcome {
        let mut outcome =
            Outcome { update: RibUpdate { sequence, ..RibUpdate::default() }, ..Outcome::default() };
        if self.rib_policy.as_ref().is_some_and(|(_, until)| *until <= now) {
            tracing::info!("the RIB policy has expired");
            self.set_rib_policy(None, now);
        }
        let first = !std::mem::replace(&mut self.started, true);
        let shift = if self.needs_spf() && self.pace.is_ready(now) {
            self.run_spf(&mut outcome, now)
        } else {
            Shift::None
        };
        outcome
            .update
            .groups
            .extend(self.sets.sweep(sequence).into_iter().map(|id| (GroupKey(id), Vec::new())));

        let fresh = std::mem::take(&mut self.sets.fresh);
        let all = std::mem::take(&mut self.reselect_all) || outcome.rerouted;
        let ids = if all { self.sets.live().map(|(id, _)| id).collect() } else { fresh };
        let relearned = self.select(&ids, shift, &mut outcome.update, now);
        self.release_deferred(&mut outcome.update, now);

        if first {
            self.moved = self
                .sets
                .table
                .iter()
                .filter(|&(_, &id)| self.sets.slots[id as usize].is_remote)
                .map(|(prefix, _)| *prefix)
                .collect();
            // The kernel's tree takes neighbouring prefixes faster than scattered ones.
            self.moved.sort_unstable();
        }
        outcome.exports = self.export(&relearned);
        outcome.update.routes =
            std::mem::take(&mut self.moved).into_iter().map(|prefix| (prefix, self.target(prefix))).collect();
        let exported = !outcome.exports.routes.is_empty() || outcome.exports.summaries.is_some();
        outcome.needs_acknowledgement = first || exported || self.sets.awaits_acknowledgement(sequence);
        outcome
    }

    fn run_spf(&mut self, outcome: &mut Outcome, now: Instant) -> Shift {
        let mut worst = Shift::None;
        for area in &mut self.areas {
            let (shift, authors) = area.graph.resolve();
            if shift != Shift::None {
                outcome.shifts.push((area.name.clone(), authors));
            }
            if std::mem::take(&mut area.own_changed) || shift != Shift::None {
                area.run_spf();
                outcome.rerouted = true;
            }
            worst = worst.max(shift);
        }
        if outcome.rerouted {
            self.spf_runs += 1;
            self.pace.spend(self.spf_cost().max(SPF_SPACING), now);
        }
        worst
    }

    /// Gives the sets `ids` their next hops. Returns those whose export changed.
    fn select(&mut self, ids: &[SetId], shift: Shift, update: &mut RibUpdate, now: Instant) -> Set<SetId> {
        let (mut relearned, mut hops) = (Set::default(), Vec::new());
        let same_way = |a: &NextHop, b: &NextHop| (a.ifindex, a.gateway) == (b.ifindex, b.gateway);
        let works = |hop: &NextHop| {
            self.areas
                .iter()
                .flat_map(|area| &area.exits)
                .any(|exit| (exit.ifindex, exit.gateway) == (hop.ifindex, hop.gateway))
        };
        let last_turn = now + self.ordering_time();
        for &id in ids {
            let set = &mut self.sets.slots[id as usize];
            let winners = selection::winners(selection::candidates(&set.identity.members, &self.areas));
            let statement = self
                .rib_policy
                .as_ref()
                .and_then(|(policy, _)| policy.statements.get(set.identity.statement?));
            selection::next_hops(&winners, &self.areas, statement, &mut hops);
            if self.exporting {
                let learned = selection::learned(&winners, &hops, &self.areas);
                if learned != set.learned {
                    set.learned = learned;
                    relearned.insert(id);
                }
            }
            let waiting = set.deferred.take().filter(|(_, deferred)| *deferred == hops);
            if hops == set.hops {
                continue;
            }
            // While the old routes still work, nodes take a new next hop in the order of their distance from
            // the destination. A packet then never goes from a node that has moved to one that has not, and so
            // cannot loop. A node that is left with no way goes last, as others may still send through it.
            let depth =
                winners.iter().map(|winner| self.areas[winner.member.area].spf.depth(winner.id)).max();
            let turn = depth
                .map_or(last_turn, |depth| now + self.step * depth.saturating_sub(1).min(MAX_ORDERED_STEPS));
            let at = match shift {
                Shift::Failure => now,
                Shift::Planned => turn,
                Shift::None => waiting.map_or(now, |(at, _)| at),
            };
            let adds = hops.iter().any(|new| !set.hops.iter().any(|old| same_way(old, new)));
            if at > now && (adds || winners.is_empty()) && !set.hops.is_empty() && set.hops.iter().all(works)
            {
                set.deferred = Some((at, hops.clone()));
                self.deferred_until = Some(self.deferred_until.map_or(at, |until| until.min(at)));
            } else {
                set.hops.clone_from(&hops);
                update.groups.push((GroupKey(id), hops.clone()));
            }
        }
        relearned
    }

    fn release_deferred(&mut self, update: &mut RibUpdate, now: Instant) {
        if self.deferred_until.take_if(|until| *until <= now).is_none() {
            return;
        }
        for (id, set) in (0..).zip(&mut self.sets.slots) {
            if let Some((_, hops)) = set.deferred.take_if(|(at, _)| *at <= now) {
                update.groups.push((GroupKey(id), hops.clone()));
                set.hops = hops;
            }
        }
        self.deferred_until = self.sets.slots.iter().filter_map(|set| Some(set.deferred.as_ref()?.0)).min();
    }

    fn export(&mut self, relearned: &Set<SetId>) -> Exports {
        let all = std::mem::take(&mut self.export_all);
        if self.exporting && (all || !relearned.is_empty()) {
            let changed = self.sets.table.iter().filter(|(_, id)| all || relearned.contains(id));
            self.touched.extend(changed.map(|(prefix, _)| *prefix));
        }
        let mut exports = Exports::default();
        self.touched.sort_unstable();
        self.touched.dedup();
        for prefix in std::mem::take(&mut self.touched) {
            let learned = self.sets.of(prefix).and_then(|set| set.learned.clone());
            self.summaries.note(prefix, learned.is_some());
            exports.routes.push((prefix, learned));
        }
        if !self.summaries.active().eq(&self.active) {
            let old = std::mem::replace(&mut self.active, self.summaries.active().cloned().collect());
            self.moved.extend(old.iter().chain(&self.active).map(|summary| summary.prefix.0));
            exports.summaries = Some(self.active.clone());
        }
        exports
    }

    pub(crate) fn target(&self, prefix: Prefix) -> Option<Target> {
        if self.active.iter().any(|summary| summary.prefix.0 == prefix) {
            return Some(Target::Discard);
        }
        self.sets
            .table
            .get(&prefix)
            .filter(|&&id| self.sets.slots[id as usize].is_remote)
            .map(|&id| Target::Group(GroupKey(id)))
    }

    /// The search for every advertisement of `prefix`, as a node without a policy sees them. It may have to decode
    /// every shard, so it is left to be run on another thread.
    pub(crate) fn advertisements(&self, prefix: Prefix) -> impl FnOnce() -> Vec<Member> + use<> {
        let has_all = !self.exporting && self.areas.iter().all(|area| area.import.is_none());
        let known = self.sets.of(prefix).filter(|_| has_all).map(|set| set.identity.members.clone());
        let areas = self.areas.iter().enumerate().filter(|_| !has_all);
        let shards = areas.flat_map(|(index, area)| {
            area.shards.iter().map(move |((node, _), value)| (index, node.clone(), value.clone()))
        });
        let shards: Vec<_> = shards.collect();
        move || {
            let found = shards.into_iter().filter_map(|(area, node, value)| {
                Some(Member { area, node, attributes: PrefixTable::decode(&value)?.get(prefix)?.clone() })
            });
            known.into_iter().flatten().chain(found).collect()
        }
    }
}
