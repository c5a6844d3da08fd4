//! Keeping the graph's view of the southbound true.

use std::io;

use weft_proto::Set;

use super::{
    Difference, Found, Scheduler, Schema,
    graph::{Graph, NodeId},
    table::Queue,
    values::ValueId,
};

impl<S: Schema> Graph<S> {
    /// Takes note of what the southbound holds, and says whether that was news.
    fn observe(&mut self, node: NodeId, value: Option<S::Value>, base: Option<&S::Key>) -> bool {
        let (desired, old) = self.state(node);
        let same_base = |id: ValueId| base.is_none() || self.values[id].base.as_ref() == base;
        let new = match value {
            // A derived key may have passed to another base, which alone can remove it.
            None => old.filter(|&id| !same_base(id)),
            Some(value) => {
                let known = [old, desired]
                    .into_iter()
                    .flatten()
                    .find(|&id| same_base(id) && self.matches(id, &value));
                known.or_else(|| {
                    let inherited = desired.or(old).and_then(|id| self.values[id].base.clone());
                    Some(self.intern(usize::from(node.table), value, base.or(inherited.as_ref())))
                })
            }
        };
        if new == old {
            return false;
        }
        self.dependency_lost |= self.in_use(node);
        self.set_actual(node, new);
        self.enqueue(Queue::Changed, node);
        let obtained = |id: Option<ValueId>| id.filter(|&id| self.values[id].obtained);
        for (key, value) in self.rederive(node, obtained(old), obtained(new)) {
            let derived = if value.is_some() { Some(self.find_or_insert(key)) } else { self.find(&key) };
            if let (Some(derived), Some(base)) = (derived, self.key(node).cloned()) {
                self.observe(derived, value, Some(&base));
            }
        }
        true
    }

    /// The existing values that a retrieval should have reported and did not.
    pub(super) fn unseen(&self, table: usize, seen: &Seen, accept: impl Fn(&S::Key) -> bool) -> Vec<NodeId> {
        let retrievable = |id| !(self.values[id].obtained && self.values[id].base.is_some());
        (self.nodes_of(table).filter(|&node| !seen.contains(node)))
            .filter(|&node| {
                self.state(node).1.is_some_and(retrievable) && self.key(node).is_some_and(&accept)
            })
            .collect()
    }
}

/// A set of slots of one table.
#[derive(Default)]
pub(super) struct Seen(Vec<bool>);

impl Seen {
    pub(super) fn insert(&mut self, node: NodeId) -> bool {
        self.0.resize(self.0.len().max(node.slot as usize + 1), false);
        !std::mem::replace(&mut self.0[node.slot as usize], true)
    }

    pub(super) fn contains(&self, node: NodeId) -> bool {
        self.0.get(node.slot as usize) == Some(&true)
    }
}

impl<S: Schema> Scheduler<S> {
    pub(super) fn record_actual(&mut self, node: NodeId, value: Option<ValueId>) {
        self.graph.set_actual(node, value);
        self.prune_metadata(node);
    }

    fn prune_metadata(&mut self, node: NodeId) {
        if let (None, Some(key)) = (self.graph.state(node).1, self.graph.key(node)) {
            self.metadata.0.remove(key);
        }
    }

    /// Takes a notification from the southbound, and says whether it was news.
    pub fn observe(&mut self, key: S::Key, value: Option<S::Value>, metadata: Option<S::Metadata>) -> bool {
        self.metadata.0.extend(metadata.map(|metadata| (key.clone(), metadata)));
        let node = if value.is_some() { Some(self.graph.find_or_insert(key)) } else { self.graph.find(&key) };
        let Some(node) = node else { return false };
        let news = self.graph.observe(node, value, None);
        self.prune_metadata(node);
        news
    }

    /// Takes note that the southbound has dropped the descriptor's values whose dependencies are gone.
    pub fn observe_cascade(&mut self, descriptor: usize, cause: impl Fn(&S::Key) -> bool) {
        let graph = &self.graph;
        let lost: Set<ValueId> = (graph.values.iter())
            .filter(|(_, entry)| entry.table == descriptor && entry.present > 0)
            .filter(|(_, entry)| {
                entry.dependencies.iter().any(|key| cause(key) && graph.state_of(key).1.is_none())
            })
            .map(|(id, _)| id)
            .collect();
        if lost.is_empty() {
            return;
        }
        for node in graph.nodes_of(descriptor) {
            if self.graph.state(node).1.is_some_and(|id| lost.contains(&id)) {
                self.graph.observe(node, None, None);
                self.prune_metadata(node);
            }
        }
    }

    /// Rereads a descriptor's values and returns how many differed. Keys that `accept` rejects are
    /// left as they are. For all descriptors, and followed by a transaction, this is a downstream resync.
    pub fn refresh(
        &mut self,
        southbound: &mut S::Southbound,
        descriptor: usize,
        accept: impl Fn(&S::Key) -> bool,
    ) -> io::Result<usize> {
        let (mut seen, mut assigned, mut drift) = (Seen::default(), Vec::new(), 0);
        let graph = &mut self.graph;
        let reader = graph.descriptors[descriptor].clone();
        let retrieved = reader.retrieve(southbound, &self.metadata, &mut |key, value, metadata| {
            if !accept(&key) {
                return;
            }
            let node = graph.find_or_insert(key);
            if seen.insert(node) {
                assigned.extend(metadata.and_then(|metadata| Some((graph.key(node)?.clone(), metadata))));
                drift += usize::from(graph.observe(node, Some(value), None));
            }
        });
        self.metadata.0.extend(assigned);
        retrieved?;
        for node in self.graph.unseen(descriptor, &seen, accept) {
            drift += usize::from(self.graph.observe(node, None, None));
            self.prune_metadata(node);
        }
        Ok(drift)
    }

    /// Passes on what the southbound holds for a descriptor, without taking note of it.
    pub fn survey(
        &self,
        southbound: &mut S::Southbound,
        descriptor: usize,
        found: &mut Found<'_, S>,
    ) -> io::Result<()> {
        self.graph.descriptors[descriptor].retrieve(southbound, &self.metadata, found)
    }

    /// What [`refresh`](Self::refresh) would find, without taking note of it.
    pub fn compare(
        &self,
        southbound: &mut S::Southbound,
        descriptor: usize,
        accept: impl Fn(&S::Key) -> bool,
    ) -> io::Result<Vec<Difference>> {
        let (graph, mut seen, mut differences) = (&self.graph, Seen::default(), Vec::new());
        let mut differs = |key: &S::Key, expected: Option<ValueId>, found: Option<&S::Value>| {
            differences.push(Difference {
                key: key.to_string(),
                expected: expected.map(|id| graph.values[id].value.to_string()),
                found: found.map(ToString::to_string),
            });
        };
        self.survey(southbound, descriptor, &mut |key, value, _| {
            let first = graph.find(&key).is_none_or(|node| seen.insert(node));
            let (_, expected) = graph.state_of(&key);
            if first && accept(&key) && !expected.is_some_and(|id| graph.matches(id, &value)) {
                differs(&key, expected, Some(&value));
            }
        })?;
        for node in graph.unseen(descriptor, &seen, accept) {
            if let Some(key) = graph.key(node) {
                differs(key, graph.state(node).1, None);
            }
        }
        Ok(differences)
    }
}
