//! A stored value, and the one order that decides every merge.

use std::{
    cmp::Ordering,
    time::{Duration, Instant},
};

use bytes::Bytes;
use weft_proto::{NodeName, wire::kvstore::Value};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::patch::Shared;

/// Each hop takes this off a TTL, so that no copy outlives the one it came from by travelling.
const HOP_DECREMENT: Duration = Duration::from_millis(1);
const FOREVER: u64 = u64::MAX;

/// What a store holds under a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// The higher wins.
    pub version: u64,
    /// The node that wrote it.
    pub originator: NodeName,
    /// The value.
    pub value: Bytes,
    /// XXH3-64 of the value.
    pub hash: u64,
    /// Rises with each refresh.
    pub ttl_version: u64,
    pub(super) expires: Option<Instant>,
    /// The TTL as it was last set. Unlike the time left, it is the same in every copy.
    lifetime_ms: u64,
    /// The process that took the write.
    pub(super) writer: u32,
    /// What it has in common with the value that it replaced in this store.
    pub(super) shared: Shared,
}

impl Record {
    /// A record that never expires.
    pub(crate) fn new(version: u64, originator: NodeName, value: Bytes, writer: u32) -> Self {
        let hash = xxh3_64(&value);
        Self {
            version,
            originator,
            value,
            hash,
            ttl_version: 0,
            expires: None,
            lifetime_ms: FOREVER,
            writer,
            shared: Shared::default(),
        }
    }

    /// The same value, to live for `ttl` from `now`.
    pub(crate) fn timed(self, ttl_version: u64, ttl: Option<Duration>, now: Instant) -> Self {
        let lifetime_ms = ttl.map_or(FOREVER, |ttl| ttl.as_millis() as u64);
        Self { ttl_version, expires: ttl.map(|ttl| now + ttl), lifetime_ms, ..self }
    }

    /// The same value, with the TTL of a `copy` that arrives `now`.
    pub(crate) fn timed_like(self, copy: &Value, now: Instant) -> Self {
        let (ttl_version, lifetime_ms) = timing_of(copy);
        let expires = (copy.ttl_ms != 0).then(|| now + Duration::from_millis(copy.ttl_ms));
        Self { ttl_version, expires, lifetime_ms, ..self }
    }

    /// Orders the TTLs of one value. Two nodes can give it different ones under the same TTL version, and
    /// unless one of them won, the key would expire in some stores only.
    pub(crate) fn timing(&self) -> (u64, u64) {
        (self.ttl_version, self.lifetime_ms)
    }

    /// The merge order: the greater record wins.
    pub(crate) fn order(&self, other: &Self) -> Ordering {
        let (ours, theirs) =
            ((self.version, &self.originator, &self.value), (other.version, &other.originator, &other.value));
        ours.cmp(&theirs).then(self.timing().cmp(&other.timing()))
    }

    /// The same order against a value that is known only by its hash. `None` if only the bytes can decide.
    pub(crate) fn order_by_hash(&self, other: &Value) -> Option<Ordering> {
        match (self.version, self.originator.as_str()).cmp(&(other.version, &other.originator)) {
            Ordering::Equal => (self.hash == other.hash).then(|| self.timing().cmp(&timing_of(other))),
            decided => Some(decided),
        }
    }

    /// Identifies the record but for its TTL.
    pub(crate) fn identity(&self) -> u64 {
        xxh3_64_with_seed(self.originator.as_str().as_bytes(), mix(self.version, self.hash))
    }

    /// This record's share of its bucket's digest. Peers compare digests, so this is part of the protocol.
    pub(crate) fn digest(&self, key: &str) -> u64 {
        xxh3_64_with_seed(key.as_bytes(), mix(mix(self.identity(), self.ttl_version), self.lifetime_ms))
    }

    /// The time that it has left, if it expires.
    pub fn remaining(&self, now: Instant) -> Option<Duration> {
        self.expires.map(|at| at.saturating_duration_since(now))
    }

    /// The record as a peer is to get it, or `None` if it would arrive expired.
    pub(crate) fn to_wire(&self, key: &str, with_value: bool, now: Instant) -> Option<Value> {
        let ttl_ms = self.remaining(now).map(|left| left.saturating_sub(HOP_DECREMENT).as_millis() as u64);
        (ttl_ms != Some(0)).then(|| Value {
            key: key.into(),
            version: self.version,
            originator: self.originator.to_string(),
            value: with_value.then(|| self.value.clone()),
            hash: self.hash,
            ttl_ms: ttl_ms.unwrap_or(0),
            ttl_version: self.ttl_version,
            writer: self.writer,
            lifetime_ms: ttl_ms.map_or(0, |_| self.lifetime_ms),
            patch: None,
        })
    }
}

fn timing_of(value: &Value) -> (u64, u64) {
    (value.ttl_version, if value.ttl_ms == 0 { FOREVER } else { value.lifetime_ms })
}

fn mix(first: u64, second: u64) -> u64 {
    xxh3_64_with_seed(&first.to_be_bytes(), second)
}
