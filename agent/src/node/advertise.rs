//! Keeps the node's own routing keys up to date, and takes them back when it leaves.

use std::time::{Duration, Instant};

use prost::Message;
use weft_proto::wire::routing::AdjacencyDb;
use weft_spark::Command;

use super::{Node, Output};
use crate::{
    init::Event,
    kvstore::{Area, RoutingKey},
    pace::Pace,
    route::Drain,
};

/// Good news about adjacencies floods at most this often, after a burst. A loss never waits.
const ADJACENCY_SPACING: Duration = Duration::from_millis(10);
/// Time for a drain to reach every node and its kernel, besides the ordered steps.
const DRAIN_MARGIN: Duration = Duration::from_millis(100);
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
    phase: Phase,
    adjacencies_due: bool,
    urgent: bool,
    sid_due: bool,
    pace: Pace,
}

impl Advertiser {
    pub(super) fn new(now: Instant) -> Self {
        let pace = Pace::new(ADJACENCY_SPACING, now);
        Self { phase: Phase::Staying, adjacencies_due: false, urgent: false, sid_due: false, pace }
    }
}

impl Node {
    /// Starts to leave the network: traffic moves away, the keys are withdrawn, and [`Output::Left`] follows.
    pub fn leave(&mut self, now: Instant) {
        if self.is_leaving() {
            return;
        }
        tracing::info!("leaving the network");
        let moved = self.decision.ordering_time() + DRAIN_MARGIN;
        let carries_traffic = self.is_initialized() && !self.links.adjacent.is_empty();
        self.advertiser.phase = Phase::Draining { until: if carries_traffic { now + moved } else { now } };
        self.adjacencies_changed(true, now);
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.advertiser.phase != Phase::Staying
    }

    fn is_advertising(&self) -> bool {
        self.is_initialized() && matches!(self.advertiser.phase, Phase::Staying | Phase::Draining { .. })
    }

    fn store_of(&mut self, index: usize) -> &mut Area {
        self.kv.area(self.config.areas[index].name.as_str()).expect("each configured area has a store")
    }

    pub(crate) fn adjacency_db(&self, index: usize, now: Instant) -> AdjacencyDb {
        let present = self.links.adjacencies(&self.config.areas[index].name, &self.intent);
        AdjacencyDb {
            adjacencies: self.as_before(index, present, now),
            drain: if self.is_leaving() { Drain::Hard } else { self.intent.drain }.to_wire(),
            prefix_shards: self.prefixes.shard_count(index),
            has_sid: self.segments.is_some(),
        }
    }

    pub(super) fn adjacencies_changed(&mut self, urgent: bool, now: Instant) {
        for index in 0..self.config.areas.len() {
            let db = self.adjacency_db(index, now);
            self.decision.set_own(index, &db);
        }
        self.programming.note_event(now);
        self.programming.labels_changed = true;
        self.advertiser.adjacencies_due = true;
        self.advertiser.urgent |= urgent;
    }

    pub(super) fn publish_adjacencies(&mut self, now: Instant) {
        (self.advertiser.adjacencies_due, self.advertiser.urgent) = (false, false);
        for index in 0..self.config.areas.len() {
            let value = self.adjacency_db(index, now).encode_to_vec().into();
            let store = self.store_of(index);
            let updates = store.counters.updates;
            store.publish(RoutingKey::Adjacencies, value, now);
            if store.counters.updates != updates {
                self.advertiser.pace.spend(ADJACENCY_SPACING, now);
            }
        }
    }

    /// Takes over the `prefix:` keys of the last incarnation. A warm node leaves them as they are for now.
    pub(super) fn sync_prefixes(&mut self, now: Instant) {
        for index in 0..self.config.areas.len() {
            for (kind, record) in self.store_of(index).advertised() {
                if let RoutingKey::Prefixes(shard) = kind {
                    self.prefixes.adopt(index, shard, &record.value);
                }
            }
        }
        while !self.warm && self.prefixes.has_work() {
            self.publish_prefixes(now);
        }
        for index in 0..self.config.areas.len() {
            for (shard, value) in self.prefixes.shards(index).collect::<Vec<_>>() {
                self.store_of(index).publish(RoutingKey::Prefixes(shard), value, now);
            }
        }
        self.publish_sid(now);
    }

    fn publish_prefixes(&mut self, now: Instant) {
        for (index, shards) in self.prefixes.poll() {
            // The adjacency key says how many shards there are.
            self.advertiser.adjacencies_due |= !shards.is_empty();
            for (shard, value) in shards {
                match value {
                    Some(value) => self.store_of(index).publish(RoutingKey::Prefixes(shard), value, now),
                    None => self.store_of(index).withdraw(RoutingKey::Prefixes(shard), now),
                }
            }
        }
    }

    pub(super) fn allocate_sid(&mut self, now: Instant) {
        let connected = self.is_initialized() && !self.links.adjacent.is_empty();
        if self.segments.as_mut().is_some_and(|segments| segments.allocator.poll(connected, now)) {
            (self.advertiser.sid_due, self.programming.labels_changed) = (true, true);
        }
    }

    fn publish_sid(&mut self, now: Instant) {
        self.advertiser.sid_due = false;
        for index in 0..self.config.areas.len() {
            if let Some(value) = self.segments.as_ref().map(|segments| segments.allocator.value(index)) {
                self.store_of(index).publish(RoutingKey::Sid, value, now);
            }
        }
    }

    pub(super) fn advertise(&mut self, now: Instant) {
        if self.timeline.has(Event::SrSidAllocated) {
            self.allocate_sid(now);
        }
        if self.is_advertising() {
            self.publish_prefixes(now);
            if self.advertiser.sid_due {
                self.publish_sid(now);
            }
            if self.advertiser.adjacencies_due
                && (self.advertiser.urgent || self.advertiser.pace.is_ready(now))
            {
                self.publish_adjacencies(now);
            }
        }
        match self.advertiser.phase {
            Phase::Draining { until } if until <= now => {
                for area in self.kv.areas.values_mut() {
                    area.advertised().into_iter().for_each(|(kind, _)| area.withdraw(kind, now));
                }
                self.advertiser.phase = Phase::Withdrawing { until: now + WITHDRAWAL_MARGIN };
            }
            Phase::Withdrawing { until } if until <= now => {
                self.outputs.extend([Output::Spark(vec![Command::Leave]), Output::Left]);
                self.advertiser.phase = Phase::Gone;
            }
            _ => {}
        }
    }

    pub(super) fn advertiser_deadline(&self, now: Instant) -> Option<Instant> {
        let paced = (self.advertiser.adjacencies_due && self.is_advertising())
            .then(|| self.advertiser.pace.ready_at(now));
        let next_phase = match self.advertiser.phase {
            Phase::Draining { until } | Phase::Withdrawing { until } => Some(until),
            Phase::Staying | Phase::Gone => None,
        };
        let prefixes = (self.prefixes.has_work() && self.is_advertising()).then_some(now);
        [paced, next_phase, prefixes].into_iter().flatten().min()
    }
}
