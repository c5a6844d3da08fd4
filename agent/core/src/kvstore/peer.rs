//! One peer in one area: its state, and what to send it next.

use std::{
    collections::BTreeSet,
    net::SocketAddr,
    time::{Duration, Instant},
};

use weft_proto::wire::kvstore::{Buckets, Flood, Open, Progress, Rest, Want, frame::Body};

use super::{
    PeerState,
    key::{Key, Lane},
    outbox::{Due, Outbox},
    pace::Pace,
    store::{Merged, Store},
    sync::{Initiator, Responder},
};
use crate::rate_limit::RateLimit;

/// A sync that makes no progress for this long has failed.
const SYNC_TIMEOUT: Duration = Duration::from_secs(15);
/// Up to this many keys, listing every hash is cheaper than the round trip for a digest.
const SMALL_STORE: usize = 512;
/// A flood may run this far ahead of its rate limit.
const FLOOD_BURST: Duration = Duration::from_millis(100);
/// Beyond this many TTL updates and patches that match nothing, a sync fetches the values.
const MAX_MISSING: usize = 256;

/// Who made a node a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Origin {
    pub(super) spark: bool,
    /// Our operator, with this address.
    pub(super) manual: Option<SocketAddr>,
    /// Its operator.
    pub(super) remote: bool,
}

pub(crate) struct Peer {
    pub(super) origin: Origin,
    pub(super) session: Option<Session>,
    /// When it was added, or a sync with it last moved.
    pub(super) progress: Instant,
    /// Whether a first sync has ever been done, on this connection or an earlier one.
    pub(super) has_synced: bool,
    /// Whether a flood has overtaken the `Open` that starts the session, with something that needs a value.
    lacks_value: bool,
}

impl Peer {
    pub(crate) fn new(origin: Origin, now: Instant) -> Self {
        Self { origin, session: None, progress: now, has_synced: false, lacks_value: false }
    }

    pub(crate) fn open(&mut self, mut session: Session) {
        // The peer's first sync may list its hashes as they were before that flood.
        session.sync_due |= std::mem::take(&mut self.lacks_value);
        self.session = Some(session);
    }

    /// A TTL update or a patch from this peer matches nothing in the store.
    pub(crate) fn request_value(&mut self, key: &str, is_loss: bool) {
        match &mut self.session {
            Some(session) => session.request_value(key, is_loss),
            None => self.lacks_value = true,
        }
    }

    pub(crate) fn is_initialized(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.initialized)
    }

    pub(crate) fn state(&self) -> PeerState {
        match &self.session {
            None => PeerState::Idle,
            Some(session) if session.initialized => PeerState::Initialized,
            Some(_) => PeerState::Syncing,
        }
    }

    /// When the sync in progress will have failed.
    pub(crate) fn sync_deadline(&self) -> Option<Instant> {
        let session =
            self.session.as_ref().filter(|session| !session.initialized || session.initiator.is_some())?;
        Some(self.progress.max(session.asked) + SYNC_TIMEOUT)
    }
}

/// The time in which both sides have the area open on one connection.
pub(crate) struct Session {
    /// The first sync is done.
    pub(super) initialized: bool,
    pub(super) outbox: Outbox,
    pub(super) pace: Pace,
    pub(super) initiator: Option<Initiator>,
    pub(super) responder: Responder,
    pub(super) buckets: Option<Buckets>,
    pub(super) sync_due: bool,
    pub(super) compare_due: bool,
    /// The news of an ordered update that is still to be sent.
    pub(super) progress_due: Option<Progress>,
    /// The keys that this peer sent as news of a loss, in patches that did not fit. Their values are that news.
    pub(super) awaited_losses: BTreeSet<String>,
    /// Whether the peer knows patches.
    patches: bool,
    asked: Instant,
    missing: BTreeSet<String>,
    rate_limit: RateLimit,
}

impl Session {
    /// One sync serves both sides, so only one of them `leads`.
    pub(crate) fn new(leads: bool, theirs: Open, now: Instant) -> Self {
        Self {
            initialized: false,
            outbox: Outbox::default(),
            pace: Pace::new(leads, theirs, now),
            patches: theirs.patches,
            initiator: None,
            responder: Responder::default(),
            buckets: None,
            sync_due: leads,
            compare_due: false,
            progress_due: None,
            awaited_losses: BTreeSet::new(),
            asked: now,
            missing: BTreeSet::new(),
            rate_limit: RateLimit::new(FLOOD_BURST, now),
        }
    }

    /// Sends the value of `key` at once, whatever the link's part in the tree.
    pub(crate) fn send_now(&mut self, key: &Key) {
        self.outbox.push(key, Due::Value);
        self.pace.hurry();
    }

    /// Puts a change into the outbox.
    pub(crate) fn queue(&mut self, key: &Key, change: Merged) {
        let due = match change {
            Merged::Ttl => Due::Ttl,
            Merged::Value if self.patches && self.initialized => Due::Patch,
            Merged::Value => Due::Value,
        };
        self.outbox.push(key, due);
    }

    /// If `key` waits for this peer, it leaves at once as news of a loss.
    pub(crate) fn pass_on_urgently(&mut self, key: &Key) {
        if self.outbox.make_urgent(key) {
            self.pace.hurry();
        }
    }

    fn request_value(&mut self, key: &str, is_loss: bool) {
        if is_loss && self.awaited_losses.len() < MAX_MISSING {
            self.awaited_losses.insert(key.into());
        }
        if self.missing.len() < MAX_MISSING {
            self.missing.insert(key.into());
        } else {
            self.sync_due = true;
        }
    }

    pub(crate) fn is_comparing(&self) -> bool {
        self.compare_due || self.initiator.as_ref().is_some_and(|sync| sync.difference.is_some())
    }

    /// False only if no lane has anything to send.
    pub(crate) fn may_speak(&self, now: Instant) -> bool {
        let is_syncing = self.initiator.is_some() || self.buckets.is_some() || !self.responder.is_idle();
        let has_floods = self.outbox.len() > 0 && !self.pace.holds(now);
        let has_other = self.progress_due.is_some() || !self.missing.is_empty() || self.pace.is_due(now);
        is_syncing || self.sync_due || self.compare_due || has_floods || has_other
    }

    /// Starts sync number `id` if one is due, and says whether it did.
    pub(crate) fn start_sync(&mut self, id: u64, store: &Store, now: Instant) -> bool {
        self.sync_due |= self.pace.take_sync(now);
        let start = self.initiator.is_none() && (self.sync_due || self.compare_due);
        if start {
            let compare = !std::mem::take(&mut self.sync_due) && std::mem::take(&mut self.compare_due);
            self.initiator =
                Some(Initiator::new(id, self.initialized || store.usage().keys > SMALL_STORE, compare));
            self.asked = now;
        }
        start
    }

    /// The next message of a sync.
    pub(crate) fn poll_sync(&mut self, store: &Store, now: Instant) -> Option<Body> {
        if let Some(buckets) = self.buckets.take() {
            return Some(Body::Buckets(buckets));
        }
        self.responder.poll(store, now).or_else(|| self.initiator.as_mut()?.poll(store, now))
    }

    /// The next flood on `lane`. `rate`, in keys a second, never applies to adjacencies.
    pub(crate) fn poll_flood(
        &mut self,
        lane: Lane,
        rate: Option<u32>,
        store: &Store,
        now: Instant,
    ) -> Option<Body> {
        // After the floods, so that the peer has the topology that it speaks of.
        if lane == Lane::Adjacency && !self.outbox.is_waiting(lane) {
            return self.progress_due.take().map(Body::Progress);
        }
        if lane == Lane::Routing && !self.missing.is_empty() {
            return Some(Body::Want(Want { keys: std::mem::take(&mut self.missing).into_iter().collect() }));
        }
        if lane == Lane::Routing && self.pace.take_rest(now) {
            return Some(Body::Rest(Rest { digest: store.digest() }));
        }
        if self.pace.holds(now) || !self.outbox.is_waiting(lane) {
            return None;
        }
        let losses = if lane == Lane::Adjacency { self.outbox.take_urgent(store, now) } else { Vec::new() };
        if !losses.is_empty() {
            return Some(Body::Flood(Flood { values: losses, urgent: true }));
        }
        let rate = rate.filter(|_| lane != Lane::Adjacency);
        if rate.is_some() && !self.rate_limit.is_ready(now) {
            return None;
        }
        let limit = rate.map_or(usize::MAX, |rate| (rate as usize / 20).max(1));
        let values = self.outbox.take(lane, limit, store, now);
        if let Some(rate) = rate {
            self.rate_limit.spend(Duration::from_secs(values.len() as u64) / rate, now);
        }
        (!values.is_empty()).then_some(Body::Flood(Flood { values, urgent: false }))
    }

    /// When the rate limit or the pace next lets something through.
    pub(crate) fn flood_deadline(&self, now: Instant) -> Option<Instant> {
        let waiting = self.outbox.is_waiting(Lane::Routing) || self.outbox.is_waiting(Lane::Bulk);
        let limited = waiting.then(|| self.rate_limit.ready_at(now)).filter(|&at| at > now);
        limited.into_iter().chain(self.pace.deadline(now)).min()
    }
}
