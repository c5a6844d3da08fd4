//! Keeps the history of the topology. The routing thread only notes each new `adj:` key. What the keys mean is worked
//! out on another thread, when somebody asks or many have come, so that a reroute pays nothing for it.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use tokio::task::spawn_blocking;
use weft_core::{
    decision::events::{Event, EventLog, Sighting},
    kvstore::{Change, RoutingKey},
};
use weft_proto::NodeName;

use super::Handle;
use crate::Error;

/// With this many bytes of keys waiting, they are worked out.
const BATCH_BYTES: usize = 256 << 10;
/// If that falls so far behind, only the newest value of each key is kept.
const MAX_BYTES: usize = 32 << 20;

#[derive(Default)]
struct Backlog {
    sightings: Vec<Sighting>,
    /// Of those that have come since the list was last emptied or thinned out.
    bytes: usize,
    is_scheduled: bool,
}

struct Shared {
    backlog: Mutex<Backlog>,
    log: Mutex<EventLog>,
}

#[derive(Clone)]
pub(super) struct Recorder(Arc<Shared>);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Recorder {
    pub(super) fn new(node: NodeName) -> Self {
        Self(Shared { backlog: Mutex::default(), log: EventLog::new(node).into() }.into())
    }

    /// `is_news` is false while the node starts.
    pub(super) fn note(&self, changes: &[Change], is_news: bool) {
        let (mut backlog, at) = (lock(&self.0.backlog), Instant::now());
        for change in changes {
            if let Some((RoutingKey::Adjacencies, node)) = RoutingKey::parse(&change.key)
                && let Ok(node) = node.parse()
            {
                let value = (!change.expired).then(|| change.record.value.clone());
                backlog.bytes += size_of::<Sighting>() + change.record.value.len();
                backlog.sightings.push(Sighting { at, area: change.area.clone(), node, value, is_news });
            }
        }
        if backlog.bytes > MAX_BYTES {
            let mut seen = BTreeSet::new();
            backlog.sightings.reverse();
            backlog.sightings.retain(|it| seen.insert((it.area.clone(), it.node.clone())));
            backlog.sightings.reverse();
            backlog.bytes = 0;
        }
        if backlog.bytes > BATCH_BYTES && !std::mem::replace(&mut backlog.is_scheduled, true) {
            let this = self.clone();
            spawn_blocking(move || drop(this.caught_up()));
        }
    }

    fn caught_up(&self) -> MutexGuard<'_, EventLog> {
        // The log first, so that two threads take their sightings to it in order.
        let mut log = lock(&self.0.log);
        let backlog = std::mem::take(&mut *lock(&self.0.backlog));
        log.digest(&backlog.sightings);
        log
    }
}

impl Handle {
    /// The kept events, oldest first.
    pub(crate) async fn events(&self) -> Result<Vec<Event>, Error> {
        let recorder = self.engine(|engine, _| engine.events.clone()).await?;
        spawn_blocking(move || recorder.caught_up().events().cloned().collect()).await.map_err(Error::system)
    }
}
