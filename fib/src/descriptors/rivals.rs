//! Other programs' routes that stand where one of ours would.

use std::collections::BTreeMap;

use super::Key;

/// The protocol of each, by the key that ours would have.
#[derive(Default)]
pub(crate) struct Rivals(BTreeMap<Key, u8>);

impl Rivals {
    pub(crate) fn get(&self, key: &Key) -> Option<u8> {
        self.0.get(key).copied()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Key, u8)> {
        self.0.iter().map(|(key, &protocol)| (key, protocol))
    }

    pub(crate) fn insert(&mut self, key: Key, protocol: u8) {
        self.0.insert(key, protocol);
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        self.0.remove(key);
    }

    /// Takes `found` as all the rivals among IP routes.
    pub(super) fn replace_routes(&mut self, mut found: Self) {
        self.0.retain(|key, _| matches!(key, Key::Label(_)));
        self.0.append(&mut found.0);
    }

    pub(super) fn forget_labels(&mut self) {
        self.0.retain(|key, _| !matches!(key, Key::Label(_)));
    }
}
