//! The store of one area, joined to its peers.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use bytes::Bytes;
use weft_proto::{
    AreaName, NodeName,
    wire::kvstore::{Open, Value, frame::Body},
};

use super::{
    Change, Comparison, Counters, Settings,
    key::{Key, Lane, RoutingKey},
    own::{OwnKeys, Tenure},
    peer::{Peer, Session},
    record::Record,
    store::{Merged, Refusal, Store},
    sync,
    tree::Tree,
};

/// One area's replica.
pub struct Area {
    pub(crate) name: AreaName,
    pub(crate) node: NodeName,
    pub(crate) settings: Settings,
    pub(crate) store: Store,
    pub(crate) own: OwnKeys,
    pub(crate) peers: BTreeMap<NodeName, Peer>,
    pub(crate) tree: Option<Tree>,
    pub(crate) counters: Counters,
    pub(super) changes: Vec<Change>,
    pub(super) comparisons: Vec<Comparison>,
    /// Whether routing keys under our name that we do not hold are withdrawn as they turn up.
    withdraws_leftovers: bool,
    anti_entropy_at: Instant,
    rng: fastrand::Rng,
}

impl Area {
    pub(super) fn new(name: AreaName, node: NodeName, settings: Settings, seed: u64, now: Instant) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            name,
            settings,
            store: Store::new(settings.user_limit),
            own: OwnKeys::new(node.clone(), rng.u32(..)),
            peers: BTreeMap::new(),
            tree: settings.flood_tree.then(|| Tree::new(settings.flood_root.then(|| node.clone()))),
            node,
            counters: Counters::default(),
            changes: Vec::new(),
            comparisons: Vec::new(),
            withdraws_leftovers: false,
            anti_entropy_at: now + jittered(settings.anti_entropy, &mut rng),
            rng,
        }
    }

    /// The replicated map.
    #[cfg(feature = "sim")]
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The totals since the start.
    #[cfg(feature = "sim")]
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Merges a value that did not come from a peer.
    pub fn insert(&mut self, value: &Value, now: Instant) -> Result<Key, Refusal> {
        let (key, merged) = self.store.merge(value, now)?;
        self.spread(&key, merged, None);
        Ok(key)
    }

    /// Publishes a value that this node then refreshes.
    pub(crate) fn originate(
        &mut self,
        key: &Key,
        terms: (Bytes, Tenure, Option<Duration>),
        now: Instant,
    ) -> Result<(), Refusal> {
        if let Some(merged) = self.own.originate(key, terms, &mut self.store, now)? {
            self.spread(key, merged, None);
        }
        Ok(())
    }

    /// Persists one of this node's routing keys.
    pub(crate) fn publish(&mut self, kind: RoutingKey, value: Bytes, now: Instant) {
        let key = kind.of(&self.node);
        if let Err(refusal) = self.originate(&key, (value, Tenure::Persist, Some(self.settings.key_ttl)), now)
        {
            tracing::error!(area = %self.name, %key, "cannot advertise: {refusal}");
        }
    }

    /// Replaces one of this node's routing keys with an empty value, which is left to expire.
    pub(crate) fn withdraw(&mut self, kind: RoutingKey, now: Instant) {
        let key = kind.of(&self.node);
        if self.store.get(&key).is_some_and(|record| !record.value.is_empty()) {
            self.publish(kind, Bytes::new(), now);
        }
        // At the top version the key must first be aged out, and so stays in our care.
        if self.store.get(&key).is_none_or(|record| record.value.is_empty()) {
            self.own.release(&key);
        }
    }

    /// The routing keys under this node's name, whichever incarnation wrote them.
    pub(crate) fn advertised(&self) -> Vec<(RoutingKey, Record)> {
        let single =
            [RoutingKey::Adjacencies, RoutingKey::Sid].map(|kind| self.store.entry(&kind.of(&self.node)));
        let shards = format!("prefix:{}:", self.node);
        let all = single.into_iter().flatten().chain(self.store.with_prefix(&shards));
        all.filter_map(|(key, record)| Some((RoutingKey::parse(key)?.0, record.clone()))).collect()
    }

    /// Withdraws what earlier incarnations advertised and this one does not, now and whenever more arrives.
    pub(crate) fn withdraw_leftovers(&mut self, now: Instant) {
        self.withdraws_leftovers = true;
        for (kind, _) in self.advertised() {
            self.withdraw_if_leftover(&kind.of(&self.node), now);
        }
    }

    fn withdraw_if_leftover(&mut self, key: &Key, now: Instant) {
        if self.withdraws_leftovers
            && let Some((kind, node)) = RoutingKey::parse(key)
            && node == self.node.as_str()
            && kind != RoutingKey::Adjacencies
            && !self.own.keys.contains_key(key)
        {
            self.withdraw(kind, now);
        }
    }

    /// Floods a change, but not back to where it came from, and tells local subscribers.
    fn spread(&mut self, key: &Key, merged: Merged, from: Option<&NodeName>) {
        for (name, peer) in &mut self.peers {
            let Some(session) = &mut peer.session else { continue };
            if Some(name) == from {
                session.outbox.cancel(key);
            } else if self.tree.as_ref().is_none_or(|tree| tree.floods_to(name)) {
                session.outbox.push(key, merged);
            }
        }
        if let Some(record) = self.store.get(key).filter(|_| merged == Merged::Value) {
            self.counters.updates += 1;
            self.changes.push(Change {
                area: self.name.clone(),
                key: key.clone(),
                record: record.clone(),
                expired: false,
            });
        }
    }

    fn merge_from(&mut self, from: &NodeName, values: &[Value], now: Instant) {
        for value in values {
            self.counters.values_received += u64::from(value.value.is_some());
            let session = self.peers.get_mut(from).and_then(|peer| peer.session.as_mut());
            match self.store.merge(value, now) {
                Ok((key, merged)) => {
                    self.spread(&key, merged, Some(from));
                    if let Some(record) = self.store.get(&key) {
                        self.own.merged(&key, record, now);
                    }
                    self.withdraw_if_leftover(&key, now);
                }
                // The flood has come round a loop, and ends here.
                Err(Refusal::Same) => {
                    self.counters.duplicates += 1;
                    session.into_iter().for_each(|session| session.outbox.cancel(&value.key));
                }
                Err(Refusal::Lost { .. } | Refusal::Expired) => self.counters.stale += 1,
                Err(Refusal::NothingToRefresh) => {
                    session.into_iter().for_each(|session| session.request_value(&value.key))
                }
                Err(refusal) => {
                    self.counters.refused += 1;
                    if self.counters.refused.is_power_of_two() {
                        tracing::warn!(peer = %from, total = self.counters.refused, "value refused: {refusal}");
                    }
                }
            }
        }
    }

    pub(super) fn open_session(&mut self, name: &NodeName, theirs: Open, now: Instant) {
        if let Some(peer) = self.peers.get_mut(name).filter(|peer| peer.session.is_none()) {
            peer.session = Some(Session::new(self.node < *name, now));
            self.tree.iter_mut().filter(|_| theirs.flood_tree).for_each(|tree| tree.add(name));
        }
    }

    pub(super) fn close_session(&mut self, name: &NodeName) {
        let session = self.peers.get_mut(name).and_then(|peer| peer.session.take());
        if session.is_some_and(|session| session.is_comparing()) {
            self.comparisons.push(Comparison {
                area: self.name.clone(),
                peer: name.clone(),
                difference: None,
            });
        }
        self.tree.iter_mut().for_each(|tree| tree.remove(name));
    }

    pub(super) fn receive(&mut self, from: &NodeName, body: Body, now: Instant) {
        let Some(peer) = self.peers.get_mut(from) else { return };
        // A flood on another lane can overtake the `Open` that starts the session.
        if let Body::Flood(flood) = &body {
            self.counters.floods_received += 1;
            return self.merge_from(from, &flood.values, now);
        }
        let Some(session) = &mut peer.session else { return };
        let mut values = Vec::new();
        match body {
            Body::Want(want) => {
                let held = want.keys.iter().filter_map(|key| self.store.entry(key));
                return held.for_each(|(key, _)| session.outbox.push(key, Merged::Value));
            }
            Body::Dual(dual) => return self.tree.iter_mut().for_each(|tree| tree.receive(from, &dual)),
            Body::TreeRole(role) => {
                return self.tree.iter_mut().for_each(|tree| tree.receive_role(from, role.clone()));
            }
            Body::Digest(digest) => {
                let buckets = session.buckets.insert(sync::answer_digest(&digest, &self.store));
                session.initialized |= buckets.digests.is_empty();
            }
            Body::Buckets(buckets) => {
                session.asking.iter_mut().for_each(|asking| asking.take_buckets(&buckets, &self.store))
            }
            Body::SyncRequest(request) => session.answering.take_request(request, &self.store),
            Body::SyncResponse(response) => {
                session.asking.iter_mut().for_each(|asking| asking.take_response(&response, &self.store));
                values = response.values;
            }
            Body::SyncFinal(closing) => {
                session.initialized |= closing.last;
                values = closing.values;
            }
            Body::Open(_) | Body::Close(_) | Body::Flood(_) => return,
        }
        peer.progress = now;
        session.initialized |= session.asking.as_ref().is_some_and(sync::Asking::is_answered);
        values.retain(|value| value.value.is_some());
        self.counters.sync_values_received += values.len() as u64;
        self.merge_from(from, &values, now);
    }

    /// Moves what the flood tree has decided to the peers, and returns its messages.
    pub(super) fn poll_tree(&mut self) -> Vec<(NodeName, Body)> {
        let Some(tree) = &mut self.tree else { return Vec::new() };
        for name in tree.resync.drain(..) {
            if let Some(session) = self.peers.get_mut(&name).and_then(|peer| peer.session.as_mut()) {
                session.sync_due = true;
            }
        }
        std::mem::take(&mut tree.messages)
    }

    /// The next message for `name` on `lane`.
    pub(super) fn poll_message(&mut self, name: &NodeName, lane: Lane, now: Instant) -> Option<Body> {
        let peer = self.peers.get_mut(name)?;
        let session = peer.session.as_mut()?;
        if lane == Lane::Bulk {
            if let Some(difference) =
                session.asking.take_if(|asking| asking.is_done()).and_then(|done| done.difference)
            {
                self.comparisons.push(Comparison {
                    area: self.name.clone(),
                    peer: name.clone(),
                    difference: Some(difference),
                });
            }
            self.counters.syncs += u64::from(session.start_sync(self.counters.syncs + 1, &self.store, now));
            if let Some(body) = session.poll_sync(&self.store, now) {
                peer.progress = now;
                match &body {
                    Body::SyncRequest(request) => {
                        self.counters.sync_hashes_sent += request.hashes.len() as u64
                    }
                    Body::SyncResponse(response) => {
                        self.counters.sync_values_sent += with_bytes(&response.values)
                    }
                    Body::SyncFinal(closing) => self.counters.sync_values_sent += with_bytes(&closing.values),
                    _ => {}
                }
                return Some(body);
            }
        }
        let body = session.poll_flood(lane, self.settings.flood_rate, &self.store, now)?;
        self.counters.floods_sent += u64::from(matches!(body, Body::Flood(_)));
        Some(body)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while let Some((key, record)) = self.store.expire(now) {
            self.counters.expired += 1;
            self.peers
                .values_mut()
                .flat_map(|peer| &mut peer.session)
                .for_each(|session| session.outbox.cancel(&key));
            self.changes.push(Change { area: self.name.clone(), key, record, expired: true });
        }
        while let Some((key, merged)) = self.own.poll(&mut self.store, now) {
            merged.into_iter().for_each(|merged| self.spread(&key, merged, None));
        }
        if self.anti_entropy_at <= now {
            self.anti_entropy_at = now + jittered(self.settings.anti_entropy, &mut self.rng);
            let sessions = self.peers.values_mut().flat_map(|peer| &mut peer.session);
            if let Some(session) =
                self.rng.choice(sessions.filter(|session| session.initialized).collect::<Vec<_>>())
            {
                session.sync_due = true;
            }
        }
    }

    pub(super) fn reconfigure(&mut self, settings: Settings, now: Instant) {
        self.anti_entropy_at = self.anti_entropy_at.min(now + settings.anti_entropy);
        self.store.user_limit = settings.user_limit;
        if std::mem::replace(&mut self.settings, settings).key_ttl != settings.key_ttl {
            let routing = self
                .own
                .keys
                .iter()
                .filter_map(|(key, own)| Some((RoutingKey::parse(key)?.0, own.value.clone())));
            routing.collect::<Vec<_>>().into_iter().for_each(|(kind, value)| self.publish(kind, value, now));
        }
    }

    pub(super) fn deadline(&self, now: Instant) -> Instant {
        let peers = self.peers.values().flat_map(|peer| {
            [peer.sync_deadline(), peer.session.as_ref().and_then(|session| session.flood_deadline(now))]
        });
        peers
            .chain([self.store.next_expiry(), self.own.deadline()])
            .flatten()
            .fold(self.anti_entropy_at, Instant::min)
    }
}

fn with_bytes(values: &[Value]) -> u64 {
    values.iter().filter(|value| value.value.is_some()).count() as u64
}

fn jittered(period: Duration, rng: &mut fastrand::Rng) -> Duration {
    period.mul_f64(0.75 + rng.f64() / 4.0)
}
