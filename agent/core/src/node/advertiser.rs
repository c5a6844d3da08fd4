//! Keeps the node's own routing keys up to date, and takes them back when it leaves.

use std::time::{Duration, Instant};

use prost::Message;
use typed_index_collections::TiVec;
use weft_proto::{AreaName, wire::routing::AdjacencyDb};

use crate::{
    AreaId,
    config::Config,
    features::Features,
    kvstore::{Area, KvStore, RoutingKey},
    prefix_manager::PrefixManager,
    rate_limit::RateLimit,
    segment::Segments,
};

/// Good news about adjacencies floods at most this often, after a burst. A loss never waits.
const ADJACENCY_SPACING: Duration = Duration::from_millis(10);
/// A key costs the area its links times its nodes, so each such pair spaces the versions of a large key by this much.
const SPACING_PER_COPY: Duration = Duration::from_micros(60);
const MAX_SPACING: Duration = Duration::from_secs(1);
/// Links that only add to the ways to a neighbour wait for those that are still coming, for so many spacings.
const PATIENCE: u32 = 8;
/// Time for the withdrawals to reach the neighbours, before the connections close.
const WITHDRAWAL_MARGIN: Duration = Duration::from_millis(50);
/// Time for an upgraded node's prefixes to go out in their new form, before others may rely on that.
const FEATURE_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Staying,
    /// Traffic has moved by `until`, unless a node is slow. That is waited for no longer than `limit`.
    Draining {
        until: Instant,
        limit: Instant,
    },
    Withdrawing {
        until: Instant,
    },
    Gone,
}

pub(super) struct Advertiser {
    areas: TiVec<AreaId, AreaName>,
    phase: Phase,
    adjacencies_due: bool,
    urgent: bool,
    sid_due: bool,
    import_due: bool,
    features: Features,
    /// The features of the last incarnation, which stand in for them until the upgrade is done.
    old_features: Option<(Features, Option<Instant>)>,
    rate_limit: RateLimit,
    /// The adjacencies as they were last published, and until when news that connects nobody may wait after that.
    published: TiVec<AreaId, AdjacencyDb>,
    patient_until: Instant,
    is_waiting: bool,
}

/// Whether `new` is `old` with at most some holds ended.
fn only_releases(old: &AdjacencyDb, new: &AdjacencyDb) -> bool {
    let mut expected = old.clone();
    for (old, new) in expected.adjacencies.iter_mut().zip(&new.adjacencies) {
        old.held &= new.held;
    }
    expected == *new
}

impl Advertiser {
    pub(super) fn new(config: &Config, features: Features, now: Instant) -> Self {
        Self {
            areas: config.areas().map(|(_, area)| area.name.clone()).collect(),
            phase: Phase::Staying,
            adjacencies_due: false,
            urgent: false,
            sid_due: false,
            import_due: true,
            features,
            old_features: None,
            rate_limit: RateLimit::new(ADJACENCY_SPACING, now),
            published: TiVec::new(),
            patient_until: now,
            is_waiting: false,
        }
    }

    fn store<'a>(&self, kv: &'a mut KvStore, area: AreaId) -> &'a mut Area {
        kv.area(self.areas[area].as_str()).expect("each configured area has a store")
    }

    /// Advertises a hard drain `until` traffic has moved, or with a slow node for `patience` more. Then it
    /// withdraws everything.
    pub(super) fn leave(&mut self, until: Instant, patience: Duration) {
        self.phase = Phase::Draining { until, limit: until + patience };
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.phase != Phase::Staying
    }

    pub(super) fn has_withdrawn(&self) -> bool {
        matches!(self.phase, Phase::Withdrawing { .. } | Phase::Gone)
    }

    pub(super) fn adjacencies_changed(&mut self, urgent: bool) {
        (self.adjacencies_due, self.is_waiting) = (true, false);
        self.urgent |= urgent;
    }

    /// Whether the store has the adjacencies as they are.
    pub(super) fn is_up_to_date(&self) -> bool {
        !self.adjacencies_due
    }

    pub(super) fn features(&self) -> Features {
        self.old_features.map_or(self.features, |(old, _)| old)
    }

    /// The last incarnation's keys are still in the stores, and were written with the features `old`.
    pub(super) fn inherit_features(&mut self, old: Features) {
        self.old_features = Some((old.common(self.features), None)).filter(|(old, _)| *old != self.features);
    }

    /// The prefixes are published. Returns true when it is time to advertise the new features.
    pub(super) fn finish_upgrade(&mut self, now: Instant) -> bool {
        self.old_features.take_if(|(_, until)| *until.get_or_insert(now + FEATURE_DELAY) <= now).is_some()
    }

    pub(super) fn config_changed(&mut self) {
        self.import_due = true;
    }

    /// Tells each area how this node imports from it, so that neighbours can find conflicts.
    pub(super) fn publish_import(&mut self, config: &Config, kv: &mut KvStore, now: Instant) {
        if !std::mem::take(&mut self.import_due) {
            return;
        }
        for (id, area) in config.areas() {
            let value = config.policy(area.import.as_ref()).map(|policy| policy.to_wire().encode_to_vec());
            match value.filter(|value| !value.is_empty()) {
                Some(value) => _ = self.store(kv, id).publish(RoutingKey::Import, value.into(), now),
                None => self.store(kv, id).withdraw(RoutingKey::Import, now),
            }
        }
    }

    pub(super) fn sid_changed(&mut self) {
        self.sid_due = true;
    }

    pub(super) fn may_publish_adjacencies(&self, now: Instant) -> bool {
        self.adjacencies_due && (self.urgent || self.turn(now) <= now)
    }

    fn turn(&self, now: Instant) -> Instant {
        self.rate_limit.ready_at(now).max(if self.is_waiting { self.patient_until } else { now })
    }

    /// More links are coming, and those that have come connect nobody. Returns whether `dbs` waits for the rest.
    pub(super) fn waits_with(&mut self, dbs: &TiVec<AreaId, AdjacencyDb>, now: Instant) -> bool {
        self.is_waiting = !self.urgent
            && now < self.patient_until
            && self.published != *dbs
            && self.published.iter().zip(dbs).all(|(old, new)| only_releases(old, new));
        self.is_waiting
    }

    pub(super) fn publish_adjacencies(
        &mut self,
        dbs: TiVec<AreaId, AdjacencyDb>,
        kv: &mut KvStore,
        now: Instant,
    ) {
        (self.adjacencies_due, self.is_waiting) = (false, false);
        let urgent = std::mem::take(&mut self.urgent);
        let mut spacing = Duration::ZERO;
        for (area, db) in dbs.iter_enumerated() {
            let store = self.store(kv, area);
            if store.publish(RoutingKey::Adjacencies, db.encode_to_vec().into(), now) {
                if urgent {
                    store.announce(RoutingKey::Adjacencies);
                }
                let copies = u32::try_from(db.adjacencies.len() * store.node_count()).unwrap_or(u32::MAX);
                spacing = spacing.max((SPACING_PER_COPY * copies).clamp(ADJACENCY_SPACING, MAX_SPACING));
            }
        }
        // Losses that did not wait their turn leave no debt beyond the last of them.
        self.rate_limit.spend_at_most(spacing, now);
        self.patient_until = self.patient_until.max(now + (spacing * PATIENCE).min(MAX_SPACING));
        self.published = dbs;
    }

    /// Takes over the `prefix:` keys of the last incarnation. A `warm` node leaves them as they are for now.
    pub(super) fn take_over_prefixes(
        &mut self,
        prefixes: &mut PrefixManager,
        warm: bool,
        kv: &mut KvStore,
        now: Instant,
    ) {
        for area in self.areas.keys() {
            for (kind, record) in self.store(kv, area).own_routing_keys() {
                if let RoutingKey::Prefixes(shard) = kind {
                    prefixes.adopt(area, shard, &record.value);
                }
            }
        }
        while !warm && prefixes.has_work() {
            self.publish_prefixes(prefixes, kv, now);
        }
        // A shard that has not changed must still be refreshed and defended from now on.
        for area in self.areas.keys() {
            for (shard, value) in prefixes.shards(area) {
                self.store(kv, area).publish(RoutingKey::Prefixes(shard), value, now);
            }
        }
    }

    pub(super) fn publish_prefixes(&mut self, prefixes: &mut PrefixManager, kv: &mut KvStore, now: Instant) {
        for (area, shards) in prefixes.poll().into_iter_enumerated() {
            // The adjacency key says how many shards there are.
            if !shards.is_empty() {
                self.adjacencies_changed(false);
            }
            let store = self.store(kv, area);
            for (shard, value) in shards {
                match value {
                    Some(value) => _ = store.publish(RoutingKey::Prefixes(shard), value, now),
                    None => store.withdraw(RoutingKey::Prefixes(shard), now),
                }
            }
        }
    }

    pub(super) fn publish_sid(&mut self, segments: &Segments, kv: &mut KvStore, now: Instant) {
        if std::mem::take(&mut self.sid_due) {
            for area in self.areas.keys() {
                self.store(kv, area).publish(RoutingKey::Sid, segments.value(area), now);
            }
        }
    }

    /// Whether a node that is leaving has waited long enough for its traffic to move.
    pub(super) fn may_withdraw(&self, neighbors_have_moved: impl Fn() -> bool, now: Instant) -> bool {
        matches!(self.phase, Phase::Draining { until, limit } if limit <= now || (until <= now && neighbors_have_moved()))
    }

    /// Takes the next step of leaving, if one is due. Returns true with the last.
    pub(super) fn continue_leaving(
        &mut self,
        kv: &mut KvStore,
        neighbors_have_moved: impl Fn() -> bool,
        now: Instant,
    ) -> bool {
        match self.phase {
            Phase::Draining { .. } if self.may_withdraw(neighbors_have_moved, now) => {
                for area in kv.areas_mut() {
                    for (kind, _) in area.own_routing_keys() {
                        area.withdraw(kind, now);
                        area.announce(kind);
                    }
                }
                self.phase = Phase::Withdrawing { until: now + WITHDRAWAL_MARGIN };
                false
            }
            Phase::Withdrawing { until } if until <= now => {
                self.phase = Phase::Gone;
                true
            }
            _ => false,
        }
    }

    /// When the adjacencies may next be published, if they need to be.
    pub(super) fn publishing_deadline(&self, now: Instant) -> Option<Instant> {
        let due = self.adjacencies_due.then(|| self.turn(now));
        due.into_iter().chain(self.old_features.and_then(|(_, until)| until)).min()
    }

    pub(super) fn leaving_deadline(&self, now: Instant) -> Option<Instant> {
        match self.phase {
            Phase::Draining { until, limit } => Some(if now < until { until } else { limit }),
            Phase::Withdrawing { until } => Some(until),
            Phase::Staying | Phase::Gone => None,
        }
    }
}
