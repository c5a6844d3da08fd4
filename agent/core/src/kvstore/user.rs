//! What users may do to a store.

use std::time::{Duration, Instant};

use bytes::Bytes;
use weft_proto::{NodeName, wire::kvstore::Value};

use super::{
    area::Area,
    key::is_reserved,
    own::Ownership,
    record::Record,
    store::{MAX_TTL, Refusal, check_sizes},
};

/// A key that the agent refreshes must live long enough for the refresh to travel.
const MIN_OWNED_TTL: Duration = Duration::from_millis(100);
/// A change must reach every store before it expires, or those that it missed keep the old value.
const MIN_SHORTENED_TTL: Duration = Duration::from_secs(1);
/// Leaves room for every later refresh.
const MAX_TTL_VERSION: u64 = 1 << 63;

/// One write by a user.
#[derive(Clone, Debug, Default)]
pub struct Write {
    /// The key.
    pub key: String,
    /// `None` refreshes the TTL of the stored value.
    pub value: Option<Bytes>,
    /// By default one more than the stored version, or for a refresh that version.
    pub version: Option<u64>,
    /// By default this node, or for a refresh the stored originator.
    pub originator: Option<NodeName>,
    /// `None` is for ever.
    pub ttl: Option<Duration>,
    /// By default 0, or for a refresh one more than the stored one.
    pub ttl_version: Option<u64>,
    /// Set if the agent is to keep the key alive.
    pub ownership: Option<Ownership>,
}

fn check(key: &str, value: Option<&Bytes>) -> Result<(), Refusal> {
    if is_reserved(key) { Err(Refusal::Reserved) } else { check_sizes(key, value.map_or(&[], |value| value)) }
}

impl Area {
    /// Carries out `write`, and returns the version that the store then has.
    pub fn write(&mut self, write: Write, now: Instant) -> Result<u64, Refusal> {
        check(&write.key, write.value.as_ref())?;
        if write.ttl.is_some_and(|ttl| ttl.as_millis() == 0 || ttl > MAX_TTL) {
            return Err(Refusal::Invalid("a TTL must be between 1 ms and 366 days"));
        }
        if write.ttl_version.is_some_and(|version| version > MAX_TTL_VERSION) {
            return Err(Refusal::Invalid("a TTL version may be at most 2^63"));
        }
        let key = write.key.clone();
        match write.ownership {
            Some(ownership) => self.write_owned(write, ownership, now)?,
            None => self.write_plain(write, now)?,
        }
        Ok(self.store.get(&key).map_or(0, |record| record.version))
    }

    fn write_owned(&mut self, write: Write, ownership: Ownership, now: Instant) -> Result<(), Refusal> {
        let (Some(value), None, None, None) =
            (write.value, write.version, write.originator, write.ttl_version)
        else {
            return Err(Refusal::Invalid(
                "a key that the agent keeps takes a value, and no version or originator",
            ));
        };
        let ttl = write.ttl.unwrap_or(self.settings.key_ttl);
        if ttl < MIN_OWNED_TTL {
            return Err(Refusal::Invalid("a key that the agent keeps needs a TTL of at least 100 ms"));
        }
        self.originate(&write.key.into(), (value, ownership, Some(ttl)), now).map(drop)
    }

    fn write_plain(&mut self, write: Write, now: Instant) -> Result<(), Refusal> {
        let lasts = |held: &Record| held.remaining(now).is_none_or(|left| left > MIN_SHORTENED_TTL);
        if write.ttl.is_some_and(|ttl| ttl < MIN_SHORTENED_TTL)
            && self.store.get(&write.key).is_some_and(lasts)
        {
            return Err(Refusal::Invalid(
                "so short a TTL may end before every node has heard of it; to remove the key, give it 1s",
            ));
        }
        let ttl_ms = write.ttl.map_or(0, |ttl| ttl.as_millis() as u64);
        let (version, originator, hash, ttl_version) = match (&write.value, self.store.get(&write.key)) {
            (Some(_), _) => {
                (write.version.map_or_else(|| self.store.next_version(&write.key), Ok)?, &self.node, 0, 0)
            }
            (None, Some(held)) => {
                (held.version, &held.originator, held.hash, held.ttl_version.saturating_add(1))
            }
            (None, None) => return Err(Refusal::NothingToRefresh),
        };
        let value = Value {
            key: write.key,
            version: write.version.unwrap_or(version),
            originator: write.originator.as_ref().unwrap_or(originator).to_string(),
            value: write.value,
            hash,
            writer: self.own.writer,
            ttl_ms,
            lifetime_ms: ttl_ms,
            patch: None,
            ttl_version: write.ttl_version.unwrap_or(ttl_version),
        };
        let key = self.insert(&value, now)?;
        // The user has taken the key's life into their own hands.
        self.own.release(&key);
        Ok(())
    }

    /// Stops keeping `key` alive, so that it expires. Says whether the agent was keeping it.
    pub fn clear(&mut self, key: &str) -> Result<bool, Refusal> {
        check(key, None)?;
        Ok(self.own.release(&key.into()))
    }
}
