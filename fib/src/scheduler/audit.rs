//! Holding a slow reading of the southbound against a graph that keeps changing.
//!
//! What such a reading says of a key may be older than a write or a notification. So it counts only for keys
//! whose actual value has stayed the same since the reading began.

use std::collections::BTreeMap;

use super::{Difference, Scheduler, Schema, refresh::Seen};

/// What a reading has found so far. It keeps only what differs from the graph.
pub struct Audit<S: Schema> {
    descriptor: usize,
    seen: Seen,
    /// What the southbound holds instead, or `None` if it holds nothing.
    findings: BTreeMap<S::Key, Option<S::Value>>,
}

impl<S: Schema> Audit<S> {
    /// Takes note that the southbound has nothing for `key`.
    pub fn missing(&mut self, key: S::Key) {
        self.findings.insert(key, None);
    }
}

impl<S: Schema> Scheduler<S> {
    /// Call it before the reading begins. It voids an earlier audit. The descriptor's values must have no metadata.
    pub fn begin_audit(&mut self, descriptor: usize) -> Audit<S> {
        self.end_audit();
        self.graph.audited = Some((descriptor, Seen::default()));
        Audit { descriptor, seen: Seen::default(), findings: BTreeMap::new() }
    }

    /// Takes one value of the reading. The first for a key counts.
    pub fn audit(&self, audit: &mut Audit<S>, key: S::Key, value: S::Value) {
        let node = self.graph.find(&key);
        let believed = node.and_then(|node| self.graph.state(node).1);
        if node.is_none_or(|node| audit.seen.insert(node))
            && !believed.is_some_and(|id| self.graph.matches(id, &value))
        {
            audit.findings.entry(key).or_insert(Some(value));
        }
    }

    /// The keys that `accept` takes, that were believed to exist throughout, and that the reading has not listed.
    pub fn unlisted(&self, audit: &Audit<S>, accept: impl Fn(&S::Key) -> bool) -> Vec<S::Key> {
        let nodes = self.graph.unseen(audit.descriptor, &audit.seen, accept).into_iter();
        nodes
            .filter(|&node| !self.graph.changed_during_audit(node))
            .filter_map(|it| self.graph.key(it).cloned())
            .collect()
    }

    /// Whether what the reading says of `key` still counts.
    pub fn is_current(&self, key: &S::Key) -> bool {
        !self.graph.find(key).is_some_and(|node| self.graph.changed_during_audit(node))
    }

    /// The findings that still count, as text.
    pub fn differences(&self, audit: &Audit<S>) -> Vec<Difference> {
        let describe = |(key, found): (&S::Key, &Option<S::Value>)| Difference {
            key: key.to_string(),
            expected: self.actual(key).map(ToString::to_string),
            found: found.as_ref().map(ToString::to_string),
        };
        audit.findings.iter().filter(|(key, _)| self.is_current(key)).map(describe).collect()
    }

    /// Ends the audit and observes the findings that still count. It returns how many were news.
    pub fn accept_audit(&mut self, audit: Audit<S>) -> usize {
        let mut news = 0;
        for (key, found) in audit.findings {
            news += usize::from(self.is_current(&key) && self.observe(key, found, None));
        }
        self.end_audit();
        news
    }

    /// Ends the audit, if there is one, without taking note of anything.
    pub fn end_audit(&mut self) {
        // While there is work, the journal of the next transaction refers to the nodes that would be freed.
        if self.graph.audited.take().is_some() && !self.graph.has_work() {
            self.graph.collect();
        }
    }
}
