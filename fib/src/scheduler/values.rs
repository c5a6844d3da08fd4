//! Interned values. Dependencies belong to a value, so a million keys that share one have no edges
//! of their own.

use std::{
    cell::Cell,
    hash::BuildHasher,
    num::NonZeroU32,
    ops::{Index, IndexMut},
    sync::Arc,
};

use foldhash::fast::FixedState;
use hashbrown::HashTable;

use super::Schema;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ValueId(NonZeroU32);

impl ValueId {
    fn at(position: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(position as u32))
    }

    fn position(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// An answer, and the graph's epoch in which it holds.
pub(super) type Memo = Cell<(u64, bool)>;

pub(super) struct Entry<S: Schema> {
    pub(super) table: usize,
    pub(super) value: Arc<S::Value>,
    /// The key that the value is derived from.
    pub(super) base: Option<S::Key>,
    pub(super) dependencies: Box<[S::Key]>,
    /// Whether its origin is the southbound.
    pub(super) obtained: bool,
    /// How many keys desire it.
    pub(super) wanted: u32,
    /// How many keys hold it.
    pub(super) present: u32,
    pub(super) viable: Memo,
    pub(super) sound: Memo,
}

pub(super) struct Values<S: Schema> {
    entries: Vec<Option<Entry<S>>>,
    index: HashTable<(u64, ValueId)>,
    free: Vec<ValueId>,
}

impl<S: Schema> Values<S> {
    pub(super) fn new() -> Self {
        Self { entries: Vec::new(), index: HashTable::new(), free: Vec::new() }
    }

    fn hash(value: &S::Value, base: Option<&S::Key>) -> u64 {
        FixedState::default().hash_one((value, base))
    }

    pub(super) fn find(&self, table: usize, value: &S::Value, base: Option<&S::Key>) -> Option<ValueId> {
        let same =
            |entry: &Entry<S>| entry.table == table && *entry.value == *value && entry.base.as_ref() == base;
        self.index.find(Self::hash(value, base), |&(_, id)| same(&self[id])).map(|&(_, id)| id)
    }

    pub(super) fn insert(&mut self, entry: Entry<S>) -> ValueId {
        let hash = Self::hash(&entry.value, entry.base.as_ref());
        let id = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            ValueId::at(self.entries.len() - 1)
        });
        self.entries[id.position()] = Some(entry);
        self.index.insert_unique(hash, (hash, id), |&(hash, _)| hash);
        id
    }

    /// Drops the value if no key desires or holds it, and says whether it did.
    pub(super) fn release(&mut self, id: ValueId) -> bool {
        let unused = self.entries[id.position()].take_if(|entry| entry.wanted == 0 && entry.present == 0);
        let Some(entry) = unused else { return false };
        let hash = Self::hash(&entry.value, entry.base.as_ref());
        if let Ok(indexed) = self.index.find_entry(hash, |&(_, other)| other == id) {
            indexed.remove();
        }
        self.free.push(id);
        true
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (ValueId, &Entry<S>)> {
        self.entries.iter().enumerate().filter_map(|(at, entry)| Some((ValueId::at(at), entry.as_ref()?)))
    }
}

impl<S: Schema> Index<ValueId> for Values<S> {
    type Output = Entry<S>;

    fn index(&self, id: ValueId) -> &Entry<S> {
        self.entries[id.position()].as_ref().expect("values are released only between transactions")
    }
}

impl<S: Schema> IndexMut<ValueId> for Values<S> {
    fn index_mut(&mut self, id: ValueId) -> &mut Entry<S> {
        self.entries[id.position()].as_mut().expect("values are released only between transactions")
    }
}
