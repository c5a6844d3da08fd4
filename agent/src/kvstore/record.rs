//! A stored value, and the one order that decides every merge.

use std::{
    cmp::Ordering,
    time::{Duration, Instant},
};

use bytes::Bytes;
use weft_proto::{NodeName, wire::kvstore::Value};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// Each hop takes this off a TTL, so that no copy outlives the one it came from by travelling.
const HOP_DECREMENT: Duration = Duration::from_millis(1);

/// What a store holds under a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub(crate) version: u64,
    pub(crate) originator: NodeName,
    pub(crate) value: Bytes,
    pub(crate) hash: u64,
    pub(crate) ttl_version: u64,
    pub(crate) expires: Option<Instant>,
    /// The process that took the write.
    pub(crate) writer: u32,
}

impl Record {
    pub(crate) fn new(version: u64, originator: NodeName, value: Bytes, expires: Option<Instant>) -> Self {
        Self { version, originator, hash: xxh3_64(&value), value, ttl_version: 0, expires, writer: 0 }
    }

    /// The merge order: the greater record wins.
    pub(crate) fn order(&self, other: &Self) -> Ordering {
        let (ours, theirs) =
            ((self.version, &self.originator, &self.value), (other.version, &other.originator, &other.value));
        ours.cmp(&theirs).then(self.ttl_version.cmp(&other.ttl_version))
    }

    /// The same order against a value that is known only by its hash. `None` if only the bytes can decide.
    pub(crate) fn order_by_hash(&self, other: &Value) -> Option<Ordering> {
        match (self.version, self.originator.as_str()).cmp(&(other.version, &other.originator)) {
            Ordering::Equal => (self.hash == other.hash).then(|| self.ttl_version.cmp(&other.ttl_version)),
            decided => Some(decided),
        }
    }

    /// Identifies the record but for its TTL.
    pub(crate) fn identity(&self) -> u64 {
        xxh3_64_with_seed(self.originator.as_str().as_bytes(), mix(self.version, self.hash))
    }

    /// This record's share of its bucket's digest. Peers compare digests, so this is part of the protocol.
    pub(crate) fn digest(&self, key: &str) -> u64 {
        xxh3_64_with_seed(key.as_bytes(), mix(self.identity(), self.ttl_version))
    }

    pub(crate) fn remaining(&self, now: Instant) -> Option<Duration> {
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
        })
    }
}

fn mix(first: u64, second: u64) -> u64 {
    xxh3_64_with_seed(&first.to_be_bytes(), second)
}
