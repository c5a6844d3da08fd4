//! What is still to be flooded to one peer. It holds keys and not values, so a key that changes a thousand
//! times while the peer is slow is sent once, and the outbox never outgrows the store.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    time::Instant,
};

use weft_proto::wire::kvstore::Value;

use super::{
    key::{Key, Lane},
    store::Store,
};

/// A message is closed once it holds this much, so it is at most this plus one value.
pub(crate) const CHUNK_BYTES: usize = 64 * 1024;

/// What a peer is to get of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Due {
    Ttl,
    /// The change since the last value, which it should have.
    Patch,
    Value,
}

/// The values of one message.
#[derive(Default)]
pub(crate) struct Chunk {
    pub(super) values: Vec<Value>,
    bytes: usize,
}

impl Chunk {
    pub(crate) fn has_room(&self) -> bool {
        self.bytes < CHUNK_BYTES
    }

    /// Adds what the store has under `key` now, if anything.
    pub(crate) fn add(&mut self, store: &Store, key: &str, with_value: bool, now: Instant) {
        self.add_as(store, key, if with_value { Due::Value } else { Due::Ttl }, now);
    }

    fn add_as(&mut self, store: &Store, key: &str, due: Due, now: Instant) {
        let Some(record) = store.get(key) else { return };
        if let Some(mut value) = record.to_wire(key, due != Due::Ttl, now) {
            if due == Due::Patch {
                record.shared.shorten(&mut value);
            }
            self.bytes += prost::Message::encoded_len(&value);
            self.values.push(value);
        }
    }
}

#[derive(Default)]
pub(crate) struct Outbox {
    lanes: [BTreeMap<Key, Due>; 3],
    /// Where each lane's last message ended. The next starts there, so that busy keys starve no others.
    cursors: [Option<Key>; 3],
    /// The adjacencies among them that tell of a loss.
    urgent: BTreeSet<Key>,
}

impl Outbox {
    pub(crate) fn push(&mut self, key: &Key, due: Due) {
        let pending = self.lanes[Lane::of(key) as usize].entry(key.clone()).or_insert(Due::Ttl);
        // A second change needs a value that the peer has not been sent.
        *pending = if (*pending, due) == (Due::Patch, Due::Patch) { Due::Value } else { due.max(*pending) };
    }

    pub(crate) fn cancel(&mut self, key: &str) {
        self.lanes[Lane::of(key) as usize].remove(key);
        self.urgent.remove(key);
    }

    /// Marks `key` as news of a loss. Returns whether it is waiting.
    pub(crate) fn make_urgent(&mut self, key: &Key) -> bool {
        let is_waiting = self.lanes[Lane::Adjacency as usize].contains_key(key);
        self.urgent.extend(is_waiting.then(|| key.clone()));
        is_waiting
    }

    /// The values of the next flood of losses. Nothing else goes with them, or it would be hurried on all the way.
    pub(crate) fn take_urgent(&mut self, store: &Store, now: Instant) -> Vec<Value> {
        let mut chunk = Chunk::default();
        while chunk.has_room()
            && let Some(key) = self.urgent.pop_first()
        {
            if let Some(due) = self.lanes[Lane::Adjacency as usize].remove(&key) {
                chunk.add_as(store, &key, due, now);
            }
        }
        chunk.values
    }

    pub(crate) fn is_waiting(&self, lane: Lane) -> bool {
        !self.lanes[lane as usize].is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.lanes.iter().map(BTreeMap::len).sum()
    }

    /// The values of the next flood on `lane`, at most `limit` of them.
    pub(crate) fn take(&mut self, lane: Lane, limit: usize, store: &Store, now: Instant) -> Vec<Value> {
        let (keys, cursor) = (&mut self.lanes[lane as usize], &mut self.cursors[lane as usize]);
        let mut chunk = Chunk::default();
        while chunk.has_room() && chunk.values.len() < limit {
            let after = cursor.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
            let next =
                keys.range::<str, _>((after, Bound::Unbounded)).next().or_else(|| keys.first_key_value());
            let Some((key, change)) = next.map(|(key, change)| (key.clone(), *change)) else { break };
            keys.remove(&key);
            chunk.add_as(store, &key, change, now);
            *cursor = Some(key);
        }
        chunk.values
    }
}
