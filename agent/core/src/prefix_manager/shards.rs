//! Packs the prefixes that this node advertises in one area into `prefix:` keys.
//!
//! A prefix stays in its shard for as long as it is advertised, across restarts too. Two keys do not change
//! at the same moment, so a prefix that moved between them would be withdrawn for an instant.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use prost::Message;
use weft_proto::{Map, Prefix};

use crate::route::{Attributes, PrefixTable};

/// A full shard of /64s is 4.6 kB, which is what one more prefix costs to flood.
const CAPACITY: usize = 512;
/// The shards that one call rebuilds, and the prefixes that they hold.
const SLICE_SHARDS: usize = 16;
pub(super) const SLICE: usize = SLICE_SHARDS * CAPACITY;
/// A leftover key with an absurd number is withdrawn rather than adopted.
const MAX_SHARDS: u32 = 100_000;

#[derive(Default)]
struct Shard {
    value: Bytes,
    count: usize,
}

#[derive(Default)]
pub(super) struct Shards {
    shards: Vec<Shard>,
    /// How many of them have a key. The rest are new, and wait to be built.
    built: u32,
    shard_of: Map<Prefix, u32>,
    /// No shard before this one has room.
    first_open: usize,
    /// The shards to rebuild, each with the prefixes that join it.
    edited: BTreeMap<u32, Vec<Prefix>>,
}

impl Shards {
    pub(super) fn count(&self) -> u32 {
        self.built
    }

    pub(super) fn has_work(&self) -> bool {
        !self.edited.is_empty()
    }

    pub(super) fn prefixes(&self) -> usize {
        self.shard_of.len()
    }

    pub(super) fn values(&self) -> impl Iterator<Item = (u32, Bytes)> {
        (0..self.built).zip(self.shards.iter().map(|shard| shard.value.clone()))
    }

    /// Takes over a shard of an earlier incarnation, as it is.
    pub(super) fn adopt(&mut self, index: u32, value: &Bytes) {
        let Some(table) = PrefixTable::decode(value).filter(|table| !table.is_empty() && index < MAX_SHARDS)
        else {
            return;
        };
        self.shards.resize_with(self.shards.len().max(index as usize + 1), Shard::default);
        self.built = self.built.max(index + 1);
        let count = table
            .iter()
            .filter(|(prefix, _)| *self.shard_of.entry(*prefix).or_insert(index) == index)
            .count();
        self.shards[index as usize] = Shard { value: value.clone(), count };
    }

    pub(super) fn touch_all(&mut self) {
        for index in 0..self.count() {
            self.edited.entry(index).or_default();
        }
    }

    /// Notes that the advertisement of `prefix` may have changed.
    pub(super) fn touch(&mut self, prefix: Prefix, is_wanted: impl FnOnce() -> bool) {
        if let Some(&shard) = self.shard_of.get(&prefix) {
            self.edited.entry(shard).or_default();
        } else if is_wanted() {
            self.first_open +=
                self.shards[self.first_open..].iter().take_while(|shard| shard.count >= CAPACITY).count();
            if self.first_open == self.shards.len() {
                self.shards.push(Shard::default());
            }
            self.shards[self.first_open].count += 1;
            self.shard_of.insert(prefix, self.first_open as u32);
            self.edited.entry(self.first_open as u32).or_default().push(prefix);
        }
    }

    /// While there is `more` to touch, only new shards that are full, since any other may be touched again. After
    /// that, those that gain a prefix go first: it may be the summary of those that leave.
    fn next_slice(&self, more: bool) -> Vec<u32> {
        if more {
            let new = self.edited.range(self.built..).map(|(&index, _)| index);
            return new
                .take_while(|&index| self.shards[index as usize].count >= CAPACITY)
                .take(SLICE_SHARDS)
                .collect();
        }
        let gaining =
            |gains: bool| self.edited.iter().filter(move |(_, joining)| joining.is_empty() != gains);
        gaining(true).chain(gaining(false)).map(|(&index, _)| index).take(SLICE_SHARDS).collect()
    }

    /// Rebuilds a slice of the shards that were touched. Returns each new value, or `None` for a key to withdraw.
    pub(super) fn rebuild(
        &mut self,
        more: bool,
        wanted: impl Fn(Prefix) -> Option<Arc<Attributes>>,
    ) -> BTreeMap<u32, Option<Bytes>> {
        let mut changed = BTreeMap::new();
        for index in self.next_slice(more) {
            let joining = self.edited.remove(&index).unwrap_or_default();
            self.built = self.built.max(index + 1);
            let shard = &mut self.shards[index as usize];
            let old = PrefixTable::decode(&shard.value).unwrap_or_default();
            let keep = |prefix: Prefix| {
                self.shard_of.get(&prefix).filter(|&&shard| shard == index)?;
                let attributes = wanted(prefix);
                if attributes.is_none() {
                    self.shard_of.remove(&prefix);
                }
                Some((prefix, attributes?))
            };
            let table: PrefixTable =
                old.iter().map(|(prefix, _)| prefix).chain(joining).filter_map(keep).collect();
            let value = Bytes::from(table.to_wire().encode_to_vec());
            shard.count = table.len();
            self.first_open = self.first_open.min(index as usize);
            if value != shard.value {
                shard.value = value.clone();
                changed.insert(index, Some(value));
            }
        }
        while self.shards.pop_if(|shard| shard.count == 0).is_some() {
            self.built = self.shards.len() as u32;
            self.edited.remove(&self.built);
            changed.insert(self.built, None);
        }
        self.first_open = self.first_open.min(self.shards.len());
        changed
    }
}
