//! Picks this node's SID from a range, with no coordinator.
//!
//! Every node publishes a claim. All see the same claims and rank them alike, so of two nodes with one label
//! exactly one gives way. A claim that has stood for a while outranks a new one, so a newcomer always does.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use bytes::Bytes;
use prost::Message;
use weft_proto::{
    NodeName,
    wire::routing::{SidClaim, SidDb},
};

use crate::{AreaId, config::Labels};

/// Far longer than a flood takes to cross a fabric.
const SETTLING: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    label: u32,
    /// With `node`, this sorts the winner of a label first.
    settled: Reverse<bool>,
    node: NodeName,
}

impl Claim {
    fn from_wire(wire: &SidClaim) -> Option<Self> {
        Some(Self { label: wire.label, settled: Reverse(wire.settled), node: wire.node.parse().ok()? })
    }

    fn to_wire(&self) -> SidClaim {
        SidClaim { node: self.node.to_string(), label: self.label, settled: self.settled.0 }
    }
}

/// What one `sid:` key says.
struct Published {
    own: Option<Claim>,
    relayed: Vec<Claim>,
}

pub(crate) struct Allocator {
    node: NodeName,
    range: Labels,
    /// By area and author. This node's own keys are left out.
    published: BTreeMap<(AreaId, NodeName), Published>,
    claim: Option<Claim>,
    /// The label to try first: the one that this node had.
    preferred: Option<Claim>,
    settles_at: Option<Instant>,
    changed: bool,
    rng: fastrand::Rng,
}

impl Allocator {
    pub(crate) fn new(node: NodeName, range: Labels, last_label: u32, seed: u64) -> Self {
        let preferred = Some(Claim { label: last_label, settled: Reverse(false), node: node.clone() });
        let rng = fastrand::Rng::with_seed(seed);
        Self {
            node,
            range,
            published: BTreeMap::new(),
            claim: None,
            preferred,
            settles_at: None,
            changed: true,
            rng,
        }
    }

    /// Takes a new value of `author`'s key, or its expiry. Returns false if the value does not decode.
    pub(crate) fn key_changed(&mut self, area: AreaId, author: NodeName, value: Option<&Bytes>) -> bool {
        let read = |value: &Bytes| {
            let db = SidDb::decode(value.clone()).ok()?;
            let own = db.claim.as_ref().and_then(Claim::from_wire).filter(|claim| claim.node == author);
            Some(Published { own, relayed: db.relayed.iter().map(Claim::from_wire).collect::<Option<_>>()? })
        };
        let published = value.and_then(read);
        let valid = published.is_some() == value.is_some();
        match published {
            Some(published) if author == self.node => {
                self.preferred = published.own.or(self.preferred.take())
            }
            _ if author == self.node => {}
            Some(published) => {
                self.published.insert((area, author), published);
                self.changed = true;
            }
            None => self.changed |= self.published.remove(&(area, author)).is_some(),
        }
        valid
    }

    fn other_claims(&self) -> impl Iterator<Item = &Claim> {
        let all =
            self.published.values().flat_map(|published| published.own.iter().chain(&published.relayed));
        all.filter(|claim| claim.node != self.node)
    }

    /// Keeps or changes the claim. A node without neighbours hears no other claim, so its claim does not settle.
    /// Returns whether any claim has changed.
    pub(crate) fn poll(&mut self, connected: bool, now: Instant) -> bool {
        let changed = std::mem::take(&mut self.changed);
        if changed {
            let stands = |ours: &Claim| {
                self.range.contains(ours.label)
                    && !self.other_claims().any(|other| other.label == ours.label && other < ours)
            };
            let kept = self.claim.clone().or(self.preferred.clone()).filter(stands);
            if kept.is_none() {
                self.settles_at = None;
            }
            self.claim = kept.or_else(|| self.pick());
        }
        let Some(claim) = self.claim.as_mut().filter(|claim| !claim.settled.0 && connected) else {
            self.settles_at = None;
            return changed;
        };
        let settles = *self.settles_at.get_or_insert(now + SETTLING) <= now;
        if settles {
            (claim.settled, self.settles_at) = (Reverse(true), None);
        }
        changed || settles
    }

    fn pick(&mut self) -> Option<Claim> {
        let taken: BTreeSet<u32> = self.other_claims().map(|claim| claim.label).collect();
        let start = self.rng.u32(self.range.first..=self.range.last);
        let label =
            (start..=self.range.last).chain(self.range.first..start).find(|label| !taken.contains(label));
        if label.is_none() && (self.claim.is_some() || self.preferred.is_some()) {
            tracing::error!("no node SID is free; widen `node_labels` under [segment_routing]");
        }
        self.preferred = None;
        Some(Claim { label: label?, settled: Reverse(false), node: self.node.clone() })
    }

    pub(crate) fn label(&self) -> Option<u32> {
        self.claim.as_ref().map(|claim| claim.label)
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.settles_at
    }

    /// This node's key for `area`.
    pub(crate) fn value(&self, area: AreaId) -> Bytes {
        let elsewhere = self.published.iter().filter(|((from, author), _)| {
            *from != area && !self.published.contains_key(&(area, author.clone()))
        });
        let relayed: BTreeSet<&Claim> =
            elsewhere.filter_map(|(_, published)| published.own.as_ref()).collect();
        let relayed = relayed.into_iter().map(Claim::to_wire).collect();
        SidDb { claim: self.claim.as_ref().map(Claim::to_wire), relayed }.encode_to_vec().into()
    }

    /// The node that holds each label in this node's areas.
    pub(crate) fn owners(&self) -> BTreeMap<u32, &NodeName> {
        let claims: BTreeSet<&Claim> = self
            .published
            .values()
            .filter_map(|published| published.own.as_ref())
            .chain(&self.claim)
            .collect();
        let in_range = claims.into_iter().rev().filter(|claim| self.range.contains(claim.label));
        in_range.map(|claim| (claim.label, &claim.node)).collect()
    }
}
