//! The keys that this node originates: it refreshes their TTLs, and defends those that it persists.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use bytes::Bytes;
use weft_proto::{Backoff, NodeName};

use super::{
    key::Key,
    record::Record,
    store::{Merged, Refusal, Store},
};

/// A leftover of an earlier incarnation is outbid at once. Only a key that keeps being overridden backs off.
const FREE_REISSUES: u32 = 3;
const MAX_BACKOFF: Duration = Duration::from_secs(10);
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), MAX_BACKOFF);
/// A fight is over when a key has stood for this long.
const CALM: Duration = Duration::from_secs(30);
/// A key at the top version is given this long to live, and as long again to vanish everywhere.
const FLUSH: Duration = Duration::from_secs(1);

/// How the node holds a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema), schema(as = Tenure))]
#[serde(rename_all = "lowercase")]
pub enum Ownership {
    /// Refresh it until another value overrides it.
    Keep,
    /// Refresh it, and outbid whatever overrides it.
    Persist,
}

pub(crate) struct OwnKey {
    pub(super) value: Bytes,
    pub(super) ownership: Ownership,
    ttl: Option<Duration>,
    /// The next refresh or reissue.
    due: Option<Instant>,
    overrides: u32,
    overridden: Instant,
}

pub(crate) struct OwnKeys {
    node: NodeName,
    pub(super) writer: u32,
    pub(super) keys: BTreeMap<Key, OwnKey>,
    timers: BTreeSet<(Instant, Key)>,
    /// When a value under our name that we never wrote last outbid us, after several had.
    duplicate_seen: Option<Instant>,
}

impl OwnKeys {
    pub(crate) fn new(node: NodeName, writer: u32) -> Self {
        Self { node, writer, keys: BTreeMap::new(), timers: BTreeSet::new(), duplicate_seen: None }
    }

    /// Whether another running node has our name.
    pub(crate) fn has_duplicate_name(&self, now: Instant) -> bool {
        self.duplicate_seen.is_some_and(|at| now < at + CALM)
    }

    /// Takes `key` over, and returns the change to flood.
    pub(crate) fn originate(
        &mut self,
        key: &Key,
        (value, ownership, ttl): (Bytes, Ownership, Option<Duration>),
        store: &mut Store,
        now: Instant,
    ) -> Result<Option<Merged>, Refusal> {
        if self
            .keys
            .get(key)
            .is_some_and(|own| (&own.value, own.ownership, own.ttl) == (&value, ownership, ttl))
        {
            return Ok(None);
        }
        let (overrides, overridden) =
            self.keys.get(key).map_or((0, now), |own| (own.overrides, own.overridden));
        let own = OwnKey { value, ownership, ttl, due: None, overrides, overridden };
        let (merged, due) = self.issue(key, &own, store, now)?;
        self.release(key);
        self.keys.insert(key.clone(), own);
        self.schedule(key, due);
        Ok(merged)
    }

    /// Stops refreshing and defending `key`, and says whether it was ours.
    pub(crate) fn release(&mut self, key: &Key) -> bool {
        self.schedule(key, None);
        self.keys.remove(key).is_some()
    }

    /// Makes the store hold `own` with a fresh TTL. Returns the change, and when to look at the key again.
    fn issue(
        &self,
        key: &Key,
        own: &OwnKey,
        store: &mut Store,
        now: Instant,
    ) -> Result<(Option<Merged>, Option<Instant>), Refusal> {
        let refresh = own.ttl.map(|ttl| now + ttl / 4);
        let retimed =
            |held: &Record, ttl| Some(held.clone().timed(held.ttl_version.checked_add(1)?, ttl, now));
        let held = store.get(key);
        let ours = held.filter(|held| held.originator == self.node && held.value == own.value);
        let (record, due) = match (ours.and_then(|held| retimed(held, own.ttl)), store.next_version(key)) {
            (Some(refreshed), _) => (Some(refreshed), refresh),
            (None, Ok(version)) => {
                let record = Record::new(version, self.node.clone(), own.value.clone(), self.writer);
                (Some(record.timed(0, own.ttl, now)), refresh)
            }
            (None, Err(exhausted)) if own.ownership == Ownership::Keep => return Err(exhausted),
            // No version is higher, so age the key out everywhere and start again from 1.
            (None, Err(_)) => (held.and_then(|held| retimed(held, Some(FLUSH))), Some(now + FLUSH * 2)),
        };
        Ok((record.map(|record| store.merge_record(key, record, now)).transpose()?, due))
    }

    /// Takes note that a peer's value, or TTL, has replaced what the store had under `key`.
    pub(crate) fn merged(&mut self, key: &Key, record: &Record, now: Instant) {
        let Some(own) = self.keys.get_mut(key) else { return };
        let intact = record.originator == self.node && record.value == own.value;
        if !intact && own.ownership == Ownership::Keep {
            self.release(key);
            return;
        }
        let due = if intact {
            // An earlier incarnation's refresh: it may have little time left.
            record.remaining(now).map(|left| now + left / 4).into_iter().chain(own.due).min()
        } else {
            own.overrides = if now < own.overridden + CALM { own.overrides.saturating_add(1) } else { 1 };
            own.overridden = now;
            if own.overrides > FREE_REISSUES && record.originator == self.node {
                self.duplicate_seen = Some(now);
            }
            let wait = BACKOFF.delay_beyond(FREE_REISSUES, own.overrides - 1);
            Some(own.due.map_or(now + wait, |due| due.min(now + wait)))
        };
        self.schedule(key, due);
    }

    fn schedule(&mut self, key: &Key, due: Option<Instant>) {
        let Some(own) = self.keys.get_mut(key) else { return };
        if let Some(old) = std::mem::replace(&mut own.due, due) {
            self.timers.remove(&(old, key.clone()));
        }
        self.timers.extend(due.map(|at| (at, key.clone())));
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// Refreshes or reissues one key that is due, and returns the change to flood.
    pub(crate) fn poll(&mut self, store: &mut Store, now: Instant) -> Option<(Key, Option<Merged>)> {
        let key = self.timers.first().filter(|(at, _)| *at <= now)?.1.clone();
        let issued = self.issue(&key, self.keys.get(&key)?, store, now);
        let (merged, due) = issued.unwrap_or((None, Some(now + MAX_BACKOFF)));
        self.schedule(&key, due);
        Some((key, merged))
    }
}
