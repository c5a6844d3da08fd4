//! What one incarnation leaves for the next, so that a restart changes nothing even if every store is empty.

use std::time::{Duration, Instant};

use prost::Message;
use weft_proto::wire::state::{Advertisement, Checkpoint};
use weft_spark::Command;

use super::{Node, Output};
use crate::{
    decision::RibPolicy,
    link_monitor::{address_of, id_of},
    pace::Pace,
};

/// The flood and the reroute that a change causes get the processor first.
const DELAY: Duration = Duration::from_millis(5);
const SPACING: Duration = Duration::from_millis(20);
/// Keeps a large checkpoint under churn to 10 MB/s.
const SPACING_PER_BYTE: Duration = Duration::from_nanos(100);

pub(super) struct Saving {
    due: Option<Instant>,
    pace: Pace,
    /// The machine's uptime when the process began. Unlike the wall clock, it never jumps.
    uptime: Duration,
}

impl Saving {
    pub(super) fn new(uptime: Duration, now: Instant) -> Self {
        Self { due: None, pace: Pace::new(Duration::ZERO, now), uptime }
    }

    pub(super) fn deadline(&self, now: Instant) -> Option<Instant> {
        self.due.map(|due| due.max(self.pace.ready_at(now)))
    }

    pub(super) fn at_once(&mut self, now: Instant) {
        self.due = Some(now);
    }

    pub(super) fn soon(&mut self, now: Instant) {
        self.due.get_or_insert(now + DELAY);
    }
}

impl Node {
    fn uptime_ms(&self, now: Instant) -> u64 {
        (self.saving.uptime + (now - self.timeline.started)).as_millis() as u64
    }

    /// What to leave for the next incarnation. `None` while the last one's checkpoint is still the better.
    pub fn checkpoint(&self, now: Instant) -> Option<Checkpoint> {
        let advertisements = self.kv.areas.values().map(|area| {
            let keys = area.advertised().into_iter();
            let values =
                keys.filter_map(|(kind, record)| record.to_wire(&kind.of(&self.config.node), true, now));
            Advertisement { area: area.name.to_string(), values: values.collect() }
        });
        let policy = self.decision.rib_policy(now).and_then(|policy| serde_json::to_string(&policy).ok());
        self.is_initialized().then(|| Checkpoint {
            node: self.config.node.to_string(),
            advertisements: advertisements.collect(),
            sid: self.sid().unwrap_or(0),
            rib_policy_json: policy.unwrap_or_default(),
            boot_ms: self.uptime_ms(now),
        })
    }

    pub(super) fn save(&mut self, now: Instant) {
        if self.saving.deadline(now).is_some_and(|due| due <= now) {
            self.saving.due = None;
            if let Some(checkpoint) = self.checkpoint(now) {
                self.saving.pace.spend(SPACING + SPACING_PER_BYTE * checkpoint.encoded_len() as u32, now);
                self.outputs.push(Output::Save(checkpoint));
            }
        }
    }

    /// Replaces or ends the RIB policy.
    pub fn set_rib_policy(&mut self, policy: Option<RibPolicy>, now: Instant) {
        self.decision.set_rib_policy(policy, now);
        self.saving.at_once(now);
    }

    /// Seeds the stores, and has Spark expect the neighbours. After a reboot none of it holds any more.
    pub(super) fn restore(&mut self, checkpoint: &Checkpoint, now: Instant) {
        if !self.warm {
            return;
        }
        for advertisement in &checkpoint.advertisements {
            if let Some(area) = self.kv.area(&advertisement.area) {
                // A value that the store refuses is one that this incarnation will publish afresh.
                advertisement.values.iter().for_each(|value| drop(area.insert(value, now)));
            }
        }
        let adjacencies = self.stored_adjacencies().into_iter().flatten().filter(|adjacency| !adjacency.held);
        let expected = adjacencies
            .filter_map(|adjacency| Some(Command::Restore(id_of(&adjacency)?, address_of(&adjacency)?)));
        self.links.changes.commands.extend(expected);
        let policy = serde_json::from_str(&checkpoint.rib_policy_json).ok().and_then(|policy: RibPolicy| {
            let ttl_ms = policy.ttl_ms.checked_sub(self.uptime_ms(now).checked_sub(checkpoint.boot_ms)?)?;
            Some(RibPolicy { ttl_ms: ttl_ms.min(RibPolicy::MAX_TTL_MS), ..policy })
        });
        self.decision.set_rib_policy(policy, now);
    }
}
