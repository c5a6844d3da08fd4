//! Keeps the node's own routing keys up to date, and takes them back when it leaves.

use std::time::{Duration, Instant};

use prost::Message;
use typed_index_collections::TiVec;
use weft_proto::{AreaName, wire::routing::AdjacencyDb};

use crate::{
    AreaId,
    config::Config,
    kvstore::{Area, KvStore, RoutingKey},
    prefix_manager::PrefixManager,
    rate_limit::RateLimit,
    segment::Segments,
};

/// Good news about adjacencies floods at most this often, after a burst. A loss never waits.
const ADJACENCY_SPACING: Duration = Duration::from_millis(10);
/// Time for the withdrawals to reach the neighbours, before the connections close.
const WITHDRAWAL_MARGIN: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Staying,
    Draining { until: Instant },
    Withdrawing { until: Instant },
    Gone,
}

pub(super) struct Advertiser {
    areas: TiVec<AreaId, AreaName>,
    phase: Phase,
    adjacencies_due: bool,
    urgent: bool,
    sid_due: bool,
    rate_limit: RateLimit,
}

impl Advertiser {
    pub(super) fn new(config: &Config, now: Instant) -> Self {
        Self {
            areas: config.areas().map(|(_, area)| area.name.clone()).collect(),
            phase: Phase::Staying,
            adjacencies_due: false,
            urgent: false,
            sid_due: false,
            rate_limit: RateLimit::new(ADJACENCY_SPACING, now),
        }
    }

    fn store<'a>(&self, kv: &'a mut KvStore, area: AreaId) -> &'a mut Area {
        kv.area(self.areas[area].as_str()).expect("each configured area has a store")
    }

    /// Advertises a hard drain `until` traffic has moved, and then withdraws everything.
    pub(super) fn leave(&mut self, until: Instant) {
        self.phase = Phase::Draining { until };
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.phase != Phase::Staying
    }

    pub(super) fn has_withdrawn(&self) -> bool {
        matches!(self.phase, Phase::Withdrawing { .. } | Phase::Gone)
    }

    pub(super) fn adjacencies_changed(&mut self, urgent: bool) {
        self.adjacencies_due = true;
        self.urgent |= urgent;
    }

    pub(super) fn sid_changed(&mut self) {
        self.sid_due = true;
    }

    pub(super) fn may_publish_adjacencies(&self, now: Instant) -> bool {
        self.adjacencies_due && (self.urgent || self.rate_limit.is_ready(now))
    }

    pub(super) fn publish_adjacencies(
        &mut self,
        dbs: &TiVec<AreaId, AdjacencyDb>,
        kv: &mut KvStore,
        now: Instant,
    ) {
        (self.adjacencies_due, self.urgent) = (false, false);
        for (area, db) in dbs.iter_enumerated() {
            if self.store(kv, area).publish(RoutingKey::Adjacencies, db.encode_to_vec().into(), now) {
                self.rate_limit.spend(ADJACENCY_SPACING, now);
            }
        }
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
            self.adjacencies_due |= !shards.is_empty();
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

    /// Takes the next step of leaving, if one is due. Returns true with the last.
    pub(super) fn continue_leaving(&mut self, kv: &mut KvStore, now: Instant) -> bool {
        match self.phase {
            Phase::Draining { until } if until <= now => {
                for area in kv.areas_mut() {
                    for (kind, _) in area.own_routing_keys() {
                        area.withdraw(kind, now);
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
        self.adjacencies_due.then(|| self.rate_limit.ready_at(now))
    }

    pub(super) fn leaving_deadline(&self) -> Option<Instant> {
        match self.phase {
            Phase::Draining { until } | Phase::Withdrawing { until } => Some(until),
            Phase::Staying | Phase::Gone => None,
        }
    }
}
