//! Selects keys for a dump or a watch. It runs on the node's thread, so its cost must not be the number of
//! arguments times the number of keys.

use std::{collections::BTreeSet, ops::Bound};

use weft_proto::{AreaName, NodeName};

use super::{AreaError, Change, KvStore};

/// Which keys are of interest. An empty set is no restriction.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// Only these areas.
    pub areas: BTreeSet<AreaName>,
    /// These keys, besides those that `prefixes` selects.
    pub keys: BTreeSet<String>,
    /// Keys that start with one of these.
    pub prefixes: Prefixes,
    /// Only values from these nodes.
    pub originators: BTreeSet<NodeName>,
}

/// Beginnings of keys, none of which begins with another.
#[derive(Clone, Debug, Default)]
pub struct Prefixes(BTreeSet<String>);

impl Prefixes {
    fn cover(&self, key: &str) -> bool {
        let nearest = self.0.range::<str, _>((Bound::Unbounded, Bound::Included(key))).next_back();
        nearest.is_some_and(|prefix| key.starts_with(prefix))
    }
}

impl FromIterator<String> for Prefixes {
    fn from_iter<I: IntoIterator<Item = String>>(prefixes: I) -> Self {
        let mut kept = Self::default();
        for prefix in BTreeSet::from_iter(prefixes) {
            if !kept.cover(&prefix) {
                kept.0.insert(prefix);
            }
        }
        kept
    }
}

fn admits<T: Ord>(set: &BTreeSet<T>, item: &T) -> bool {
    set.is_empty() || set.contains(item)
}

impl Filter {
    fn takes_any_key(&self) -> bool {
        self.keys.is_empty() && self.prefixes.0.is_empty()
    }

    /// Whether a change is of interest.
    pub fn passes(&self, Change { area, key, record, .. }: &Change) -> bool {
        (self.takes_any_key() || self.keys.contains(&**key) || self.prefixes.cover(key))
            && admits(&self.areas, area)
            && admits(&self.originators, &record.originator)
    }

    /// What the stores hold now, by area and key.
    pub fn snapshot(&self, kv: &KvStore) -> Result<Vec<Change>, AreaError> {
        for area in &self.areas {
            kv.choose(Some(area.as_str()))?;
        }
        let ranges = self.prefixes.0.iter().map(String::as_str).chain(self.takes_any_key().then_some(""));
        let mut found = Vec::new();
        for area in kv.areas.values().filter(|area| admits(&self.areas, &area.name)) {
            let named = self.keys.iter().filter(|key| !self.prefixes.cover(key));
            let records = (ranges.clone().flat_map(|prefix| area.store.with_prefix(prefix)))
                .chain(named.filter_map(|key| area.store.entry(key)))
                .filter(|(_, record)| admits(&self.originators, &record.originator));
            let first = found.len();
            found.extend(records.map(|(key, record)| Change {
                area: area.name.clone(),
                key: key.clone(),
                record: record.clone(),
                expired: false,
            }));
            // Two sorted runs, which this merges in one pass.
            found[first..].sort_by(|a, b| a.key.cmp(&b.key));
        }
        Ok(found)
    }
}
