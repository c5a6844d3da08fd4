//! The three-way sync: one side lists its hashes, the other answers with what it has newer and what it
//! wants, and the first sends that. A digest and bucket digests may come first, to narrow the list.

use std::{cmp::Ordering, collections::VecDeque, ops::Bound, time::Instant};

use bytes::Bytes;
use weft_proto::wire::kvstore::{Buckets, Digest, SyncFinal, SyncRequest, SyncResponse, frame::Body};

use super::{
    key::{Key, is_reserved},
    outbox::{CHUNK_BYTES, Chunk},
    store::{BUCKETS, Store, bucket_of},
};

/// A peer cannot make us remember more of its keys than a store may hold by default.
const MAX_WANTED: usize = 2_000_000;

/// The buckets that a sync covers.
struct Scope([bool; BUCKETS]);

impl Scope {
    fn new(buckets: &[u8]) -> Self {
        let mut covered = [buckets.is_empty(); BUCKETS];
        for &bucket in buckets {
            covered[usize::from(bucket)] = true;
        }
        Self(covered)
    }

    fn covers(&self, key: &str) -> bool {
        self.0[usize::from(bucket_of(key))]
    }
}

fn after(cursor: &Option<Key>) -> Bound<&str> {
    cursor.as_deref().map_or(Bound::Unbounded, Bound::Excluded)
}

/// How two stores differ. A key whose values only the bytes could order is in both lists.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Difference {
    /// Keys that the peer lacks or has older.
    pub newer_here: Vec<String>,
    /// Keys that this node lacks or has older.
    pub newer_there: Vec<String>,
}

enum Stage {
    SendDigest,
    AwaitBuckets,
    List { buckets: Bytes, cursor: Option<Key> },
    AwaitResponse,
    Finalize,
    Done,
}

/// The side that started a sync.
pub(crate) struct Initiator {
    id: u64,
    stage: Stage,
    wanted: VecDeque<Key>,
    /// Set when the sync only compares.
    pub(super) difference: Option<Difference>,
}

impl Initiator {
    pub(crate) fn new(id: u64, digest_first: bool, compare: bool) -> Self {
        let stage = if digest_first {
            Stage::SendDigest
        } else {
            Stage::List { buckets: Bytes::new(), cursor: None }
        };
        Self { id, stage, wanted: VecDeque::new(), difference: compare.then(Difference::default) }
    }

    /// Whether this side has all that the peer had.
    pub(crate) fn is_answered(&self) -> bool {
        matches!(self.stage, Stage::Finalize | Stage::Done)
    }

    pub(crate) fn is_done(&self) -> bool {
        matches!(self.stage, Stage::Done)
    }

    pub(crate) fn take_buckets(&mut self, theirs: &Buckets, store: &Store) {
        if theirs.sync == self.id && matches!(self.stage, Stage::AwaitBuckets) {
            let differs = |&bucket: &u8| {
                theirs.digests.get(usize::from(bucket)) != Some(&store.buckets()[usize::from(bucket)])
            };
            let mut buckets: Vec<u8> = (0..=u8::MAX).filter(differs).collect();
            if buckets.is_empty() {
                // The stores met in the meantime, but the peer awaits a request, and no buckets would mean all.
                buckets.push(0);
            }
            let list = Stage::List { buckets: buckets.into(), cursor: None };
            self.stage = if theirs.digests.is_empty() { Stage::Done } else { list };
        }
    }

    pub(crate) fn take_response(&mut self, response: &SyncResponse, store: &Store) {
        if response.sync != self.id {
            return;
        }
        if let Some(difference) = &mut self.difference {
            difference.newer_here.extend(response.wanted.iter().cloned());
            difference.newer_there.extend(response.values.iter().map(|value| value.key.clone()));
        } else if self.wanted.len() < MAX_WANTED {
            enqueue(
                &mut self.wanted,
                response.wanted.iter().filter_map(|key| Some(store.entry(key)?.0.clone())),
            );
        }
        if response.last {
            self.stage = Stage::Finalize;
        }
    }

    pub(crate) fn poll(&mut self, store: &Store, now: Instant) -> Option<Body> {
        let (sync, mut chunk) = (self.id, Chunk::default());
        match &mut self.stage {
            Stage::SendDigest => {
                self.stage = Stage::AwaitBuckets;
                Some(Body::Digest(Digest { sync, digest: store.digest() }))
            }
            Stage::List { buckets, cursor } => {
                let scope = Scope::new(buckets);
                let mut keys =
                    store.range(after(cursor)).map(|(key, _)| key).filter(|key| scope.covers(key)).peekable();
                while let Some(key) = keys.next_if(|_| chunk.has_room()) {
                    chunk.add(store, key, false, now);
                    *cursor = Some(key.clone());
                }
                let (last, compare) = (keys.peek().is_none(), self.difference.is_some());
                let request =
                    SyncRequest { sync, buckets: buckets.clone(), hashes: chunk.values, last, compare };
                if last {
                    self.stage = Stage::AwaitResponse;
                }
                Some(Body::SyncRequest(request))
            }
            Stage::Finalize => {
                fill(&mut chunk, &mut self.wanted, true, store, now);
                let last = self.wanted.is_empty();
                if last {
                    self.stage = Stage::Done;
                }
                Some(Body::SyncFinal(SyncFinal { sync, values: chunk.values, last }))
            }
            Stage::AwaitBuckets | Stage::AwaitResponse | Stage::Done => None,
        }
    }
}

/// Routes must not wait for users' values.
fn enqueue<K: AsRef<str>>(queue: &mut VecDeque<K>, keys: impl IntoIterator<Item = K>) {
    for key in keys {
        if is_reserved(key.as_ref()) { queue.push_front(key) } else { queue.push_back(key) }
    }
}

fn fill(chunk: &mut Chunk, keys: &mut VecDeque<Key>, with_values: bool, store: &Store, now: Instant) {
    while chunk.has_room()
        && let Some(key) = keys.pop_front()
    {
        chunk.add(store, &key, with_values, now);
    }
}

/// The answer to a digest.
pub(crate) fn answer_digest(theirs: &Digest, store: &Store) -> Buckets {
    let digests = if theirs.digest == store.digest() { Vec::new() } else { store.buckets().to_vec() };
    Buckets { sync: theirs.sync, digests }
}

/// The side that answers a list of hashes.
#[derive(Default)]
pub(crate) struct Responder {
    id: u64,
    /// Our keys up to here have been compared.
    cursor: Option<Key>,
    newer: VecDeque<Key>,
    wanted: VecDeque<String>,
    compare: bool,
    /// The request has ended, and the response has not.
    closing: bool,
}

impl Responder {
    pub(crate) fn take_request(&mut self, request: SyncRequest, store: &Store) {
        if request.sync != self.id {
            *self = Self { id: request.sync, compare: request.compare, ..Self::default() };
        }
        let scope = Scope::new(&request.buckets);
        let mut ours = store.range(after(&self.cursor)).filter(|(key, _)| scope.covers(key)).peekable();
        let end = request.hashes.last().map(|theirs| Key::from(theirs.key.as_str()));
        for theirs in request.hashes {
            while let Some((key, _)) = ours.next_if(|(key, _)| ***key < *theirs.key) {
                enqueue(&mut self.newer, [key.clone()]);
            }
            let held = ours.next_if(|(key, _)| ***key == *theirs.key);
            let order = held.map_or(Some(Ordering::Less), |(_, record)| record.order_by_hash(&theirs));
            if order.is_none_or(Ordering::is_gt) {
                enqueue(&mut self.newer, held.map(|(key, _)| key.clone()));
            }
            if order.is_none_or(Ordering::is_lt) && self.wanted.len() < MAX_WANTED {
                enqueue(&mut self.wanted, [theirs.key]);
            }
        }
        if request.last {
            enqueue(&mut self.newer, ours.map(|(key, _)| key.clone()));
            self.closing = true;
        }
        self.cursor = end.max(self.cursor.take());
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.newer.is_empty() && self.wanted.is_empty() && !self.closing
    }

    pub(crate) fn poll(&mut self, store: &Store, now: Instant) -> Option<Body> {
        if self.is_idle() {
            return None;
        }
        let mut chunk = Chunk::default();
        fill(&mut chunk, &mut self.newer, !self.compare, store, now);
        let mut bytes = 0;
        let fitting = self.wanted.iter().take_while(|key| {
            bytes += key.len() + 3;
            bytes < CHUNK_BYTES
        });
        let wanted = self.wanted.drain(..fitting.count().max(1).min(self.wanted.len())).collect();
        let last = self.closing && self.newer.is_empty() && self.wanted.is_empty();
        if last {
            *self = Self { id: self.id, cursor: self.cursor.take(), ..Self::default() };
        }
        Some(Body::SyncResponse(SyncResponse { sync: self.id, values: chunk.values, wanted, last }))
    }
}
