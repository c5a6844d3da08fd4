//! Subscriptions to the stores: a snapshot, then every change.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll, ready},
};

use tokio::sync::mpsc;
use weft_proto::AreaName;

use crate::{Error, ErrorKind};
use weft_core::kvstore::{Change, Completeness, Filter, KvStore};

const MAX_SUBSCRIBERS: usize = 64;
/// A subscriber with this much unread is told so, and dropped. Subscribers share the bytes of the values.
const MAX_BACKLOG_BYTES: usize = 32 << 20;

/// What a subscriber is told.
#[derive(Clone, Debug)]
pub(crate) enum Notice {
    Snapshot(Change),
    /// The snapshot is complete.
    Synced,
    Changed(Change),
    /// Changes were lost. Nothing follows.
    Lagged,
}

impl Notice {
    fn bytes(&self) -> usize {
        match self {
            Self::Changed(change) | Self::Snapshot(change) => {
                size_of::<Self>() + change.key.len() + change.record.value.len()
            }
            _ => 0,
        }
    }
}

struct Subscriber {
    /// The areas whose first sync it waits for. Its snapshot goes on until there are none.
    unsynced: Vec<AreaName>,
    filter: Filter,
    queue: mpsc::UnboundedSender<Notice>,
    backlog: Arc<AtomicUsize>,
}

#[derive(Default)]
pub(crate) struct Subscribers(Vec<Subscriber>);

impl Subscribers {
    pub(crate) fn add(&mut self, filter: Filter, kv: &KvStore) -> Result<Subscription, Error> {
        if self.count() >= MAX_SUBSCRIBERS {
            return Err(ErrorKind::Unavailable
                .because(format!("there are {MAX_SUBSCRIBERS} subscribers already; end one")));
        }
        let snapshot = filter.snapshot(kv).map_err(Error::area)?.into_iter();
        let ((queue, notices), backlog) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        let watched = kv.areas().filter(|it| filter.areas.is_empty() || filter.areas.contains(it.name()));
        let unsynced = watched.filter(|area| matches!(area.completeness(), Completeness::Unsynced { .. }));
        let unsynced: Vec<AreaName> = unsynced.map(|area| area.name().clone()).collect();
        if unsynced.is_empty() {
            drop(queue.send(Notice::Synced));
        }
        self.0.push(Subscriber { unsynced, filter, queue, backlog: backlog.clone() });
        Ok(Subscription { snapshot, notices, backlog })
    }

    /// Ends each snapshot that is complete. A store that has merely lost the peers that it waited for is not.
    pub(super) fn announce_synced(&mut self, kv: &KvStore) {
        for Subscriber { unsynced, queue, .. } in self.0.iter_mut().filter(|it| !it.unsynced.is_empty()) {
            for area in kv.areas() {
                if matches!(area.completeness(), Completeness::Complete | Completeness::Partial(_)) {
                    unsynced.retain(|name| name != area.name());
                }
            }
            if unsynced.is_empty() {
                drop(queue.send(Notice::Synced));
            }
        }
    }

    pub(crate) fn count(&mut self) -> usize {
        self.0.retain(|subscriber| !subscriber.queue.is_closed());
        self.0.len()
    }

    pub(super) fn publish(&mut self, changes: &[Change]) {
        self.0.retain(|Subscriber { unsynced, filter, queue, backlog }| {
            let wanted = changes.iter().filter(|change| filter.passes(change));
            let notice = |change: &Change| {
                if unsynced.is_empty() || change.expired {
                    Notice::Changed(change.clone())
                } else {
                    Notice::Snapshot(change.clone())
                }
            };
            wanted.map(notice).all(|notice| {
                let fits = backlog.fetch_add(notice.bytes(), Ordering::Relaxed) < MAX_BACKLOG_BYTES;
                queue.send(if fits { notice } else { Notice::Lagged }).is_ok() && fits
            })
        });
    }
}

/// The subscriber's end.
pub(crate) struct Subscription {
    snapshot: std::vec::IntoIter<Change>,
    notices: mpsc::UnboundedReceiver<Notice>,
    backlog: Arc<AtomicUsize>,
}

impl Subscription {
    pub(crate) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Notice>> {
        if let Some(change) = self.snapshot.next() {
            return Poll::Ready(Some(Notice::Snapshot(change)));
        }
        self.snapshot = Default::default();
        let notice = ready!(self.notices.poll_recv(cx));
        self.backlog.fetch_sub(notice.as_ref().map_or(0, Notice::bytes), Ordering::Relaxed);
        Poll::Ready(notice)
    }
}

#[cfg(test)]
mod tests {
    use std::{path::Path, task::Waker, time::Instant};

    use super::*;
    use weft_core::{config::Config, kvstore::Write};

    #[test]
    fn a_reader_that_falls_behind_is_told_so_and_the_others_miss_nothing() {
        let config = Config::parse(
            Path::new("c"),
            "node = 'a'\ninterfaces = []\ninsecure = true",
            &Default::default(),
        )
        .unwrap();
        let now = Instant::now();
        let mut kv =
            KvStore::new(config.node.clone(), [AreaName::default()], config.kvstore.settings(), 0, now);
        let mut subscribers = Subscribers::default();
        let [mut slow, mut quick] = [(); 2].map(|()| subscribers.add(Filter::default(), &kv).unwrap());
        let read = |from: &mut Subscription| {
            let mut cx = Context::from_waker(Waker::noop());
            let next = || if let Poll::Ready(notice) = from.poll_next(&mut cx) { notice } else { None };
            std::iter::from_fn(next).collect::<Vec<_>>()
        };
        let mut seen = 0;
        for _ in 0..100 {
            let write = Write { key: "k".into(), value: Some(vec![0; 1 << 20].into()), ..Write::default() };
            kv.area("default").unwrap().write(write, now).unwrap();
            subscribers.publish(&kv.take_changes());
            seen += read(&mut quick).iter().filter(|notice| matches!(notice, Notice::Changed(_))).count();
        }
        let late = read(&mut slow);
        assert_eq!((seen, late.len(), subscribers.count()), (100, 34, 1));
        assert!(matches!(late[..], [Notice::Synced, .., Notice::Lagged]));
    }
}
