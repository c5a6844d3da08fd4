//! What the scheduler must be told about each kind of value.

use std::{collections::BTreeMap, fmt::Display, hash::Hash, io, sync::Arc};

use serde::Serialize;

/// The types that one scheduler works on.
pub trait Schema: Sized + 'static {
    /// Names a value. Its text is `kind/label`, where the label is unique within the kind.
    type Key: Clone + Ord + Hash + Display;
    /// Keys with equal values share one copy, so a value should not repeat its key.
    type Value: Eq + Hash + Display;
    /// What the southbound assigns to a value when it creates it.
    type Metadata: Display;
    /// What descriptors act on.
    type Southbound: ?Sized;

    /// The position of the key's descriptor in the list that the scheduler was given.
    fn descriptor(key: &Self::Key) -> usize;

    /// The bytes that the value holds on the heap, which count against the history's bound.
    fn heap_bytes(_value: &Self::Value) -> usize {
        0
    }
}

/// Who made a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
pub enum Origin {
    /// The scheduler, on request. It is deleted when it is no longer desired.
    #[serde(rename = "NB")]
    Northbound,
    /// Somebody else. It can be depended on, and is never changed.
    #[serde(rename = "SB")]
    Southbound,
}

/// A creation if there is no `previous`, a deletion if there is no `value`, else an update.
#[non_exhaustive]
pub struct Operation<'a, S: Schema> {
    /// What to change.
    pub key: &'a S::Key,
    /// What the southbound holds.
    pub previous: Option<&'a S::Value>,
    /// What it is to hold.
    pub value: Option<&'a S::Value>,
}

/// What an operation came to, other than plain success.
#[non_exhaustive]
pub enum Effect<M> {
    /// It succeeded, and the value has this metadata.
    Assigned(M),
    /// It failed for this reason and changed nothing.
    Failed(Arc<str>),
    /// It failed for this reason, and the previous value is gone too.
    Lost(Arc<str>),
}

/// Receives the values that a descriptor finds in the southbound.
pub type Found<'a, S> =
    dyn FnMut(<S as Schema>::Key, <S as Schema>::Value, Option<<S as Schema>::Metadata>) + 'a;

/// One kind of value: what it needs, and how to write and read it.
pub trait Descriptor<S: Schema>: Send + Sync {
    /// The name that dumps go by.
    fn name(&self) -> &'static str;

    /// Who made a value that was found in the southbound.
    fn origin(&self, _value: &S::Value) -> Origin {
        Origin::Northbound
    }

    /// The keys that must exist for as long as the value does. Two keys must never need each other,
    /// not even through values that they hold at different times.
    fn dependencies(&self, _value: &S::Value) -> Vec<S::Key> {
        Vec::new()
    }

    /// The values that come and go with this one. Each depends on it, and may be depended on.
    fn derived(&self, _key: &S::Key, _value: &S::Value) -> Vec<(S::Key, S::Value)> {
        Vec::new()
    }

    /// Whether `actual` serves for `desired` although the two are not equal.
    fn equivalent(&self, _desired: &S::Value, _actual: &S::Value) -> bool {
        false
    }

    /// Carries out operations that are independent of each other, and returns effects by position.
    fn apply(
        &self,
        southbound: &mut S::Southbound,
        metadata: &MetadataMap<S>,
        operations: &[Operation<'_, S>],
    ) -> Vec<(usize, Effect<S::Metadata>)>;

    /// Reports every value of this kind that the southbound holds.
    fn retrieve(
        &self,
        southbound: &mut S::Southbound,
        metadata: &MetadataMap<S>,
        found: &mut Found<'_, S>,
    ) -> io::Result<()>;
}

/// The metadata of existing values. Only the scheduler writes it.
pub struct MetadataMap<S: Schema>(pub(super) BTreeMap<S::Key, S::Metadata>);

impl<S: Schema> Default for MetadataMap<S> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<S: Schema> MetadataMap<S> {
    /// The metadata of `key`.
    pub fn get(&self, key: &S::Key) -> Option<&S::Metadata> {
        self.0.get(key)
    }

    /// The metadata of the descriptor's value with this label.
    pub fn by_label(&self, descriptor: usize, label: &str) -> Option<&S::Metadata> {
        let named = |key| S::descriptor(key) == descriptor && label_of(&key.to_string()) == label;
        self.iter().find(|(key, _)| named(*key)).map(|(_, metadata)| metadata)
    }

    /// All of it, in key order.
    pub fn iter(&self) -> impl Iterator<Item = (&S::Key, &S::Metadata)> {
        self.0.iter()
    }
}

pub(super) fn label_of(key: &str) -> &str {
    key.split_once('/').map_or(key, |(_, label)| label)
}
