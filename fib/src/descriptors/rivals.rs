//! Other programs' routes that stand where one of ours would.

use std::collections::BTreeMap;

use weft_proto::Set;

use super::Key;

/// Beyond so many, a rival is kept only if Weft has a route for its place. Writing one finds the rival again.
const IDLE_LIMIT: usize = 4096;

#[derive(Default)]
pub(crate) struct Rivals {
    /// The protocol of each, by the key that ours would have.
    known: BTreeMap<Key, u8>,
    /// Rises with each change to the rivals among IP routes.
    version: u64,
    /// Places that the kernel said were taken, by a route that is presumed to be ours until a dump lists it.
    presumed_ours: Set<Key>,
}

impl Rivals {
    pub(crate) fn get(&self, key: &Key) -> Option<u8> {
        self.known.get(key).copied()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Key, u8)> {
        self.known.iter().map(|(key, &protocol)| (key, protocol))
    }

    /// The keys of the rivals among IP routes.
    pub(crate) fn routes(&self) -> impl Iterator<Item = &Key> {
        self.known.keys().filter(|key| !matches!(key, Key::Label(_)))
    }

    pub(crate) fn version(&self) -> u64 {
        self.version
    }

    pub(crate) fn has_room_for_idle(&self) -> bool {
        self.known.len() < IDLE_LIMIT
    }

    pub(crate) fn insert(&mut self, key: Key, protocol: u8) {
        self.version += u64::from(!matches!(key, Key::Label(_)));
        self.known.insert(key, protocol);
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        self.version += 1;
        self.known.remove(key);
    }

    pub(super) fn forget_labels(&mut self) {
        self.known.retain(|key, _| !matches!(key, Key::Label(_)));
    }

    pub(crate) fn presume_ours(&mut self, key: Key) {
        self.presumed_ours.insert(key);
    }

    pub(crate) fn is_presumed_ours(&self, key: &Key) -> bool {
        self.presumed_ours.contains(key)
    }

    pub(crate) fn has_presumptions(&self) -> bool {
        !self.presumed_ours.is_empty()
    }

    pub(crate) fn retain_presumptions(&mut self, keep: impl Fn(&Key) -> bool) {
        self.presumed_ours.retain(keep);
    }

    /// Says whether there was a presumption about this place.
    pub(crate) fn end_presumption(&mut self, key: &Key) -> bool {
        !self.presumed_ours.is_empty() && self.presumed_ours.remove(key)
    }
}
