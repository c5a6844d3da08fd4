//! Where the other threads leave news for the node, without ever waiting for it.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use tokio::sync::Notify;
use weft_fib::FibReport;
use weft_spark::{Event, Neighbor, NeighborId, echo};

use crate::transport::Neighbors;
use weft_core::node::Input;

/// Only the latest word on each neighbour matters, which bounds what can pile up.
#[derive(Default)]
struct News {
    neighbors: BTreeMap<NeighborId, Neighbor>,
    round_trips: BTreeMap<NeighborId, Duration>,
    verdicts: BTreeMap<echo::Target, echo::Verdict>,
    discovered: bool,
    reports: Vec<FibReport>,
}

#[derive(Clone, Default)]
pub(super) struct Inbox(Arc<(Mutex<News>, Notify)>);

impl Inbox {
    fn with<T>(&self, use_news: impl FnOnce(&mut News) -> T) -> T {
        use_news(&mut self.0.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(super) fn for_spark(&self, neighbors: Neighbors) -> impl FnMut(Event) + use<> {
        let inbox = self.clone();
        move |event| {
            if let Event::Neighbor(neighbor) = &event {
                neighbors.update(neighbor);
            }
            inbox.with(|news| match event {
                Event::Neighbor(neighbor) => drop(news.neighbors.insert(neighbor.id.clone(), neighbor)),
                Event::Rtt(id, rtt) => _ = news.round_trips.insert(id, rtt),
                Event::Discovered => news.discovered = true,
            });
            inbox.0.1.notify_one();
        }
    }

    pub(super) fn for_fib(&self) -> impl FnMut(FibReport) + use<> {
        let inbox = self.clone();
        move |report| {
            inbox.with(|news| news.reports.push(report));
            inbox.0.1.notify_one();
        }
    }

    pub(super) fn probes_judged(&self, target: echo::Target, verdict: echo::Verdict) {
        self.with(|news| news.verdicts.insert(target, verdict));
        self.0.1.notify_one();
    }

    pub(super) async fn wait(&self) {
        self.0.1.notified().await;
    }

    pub(super) fn take(&self) -> impl Iterator<Item = Input> + use<> {
        let News { neighbors, round_trips, verdicts, discovered, reports } = self.with(std::mem::take);
        let events = (neighbors.into_values().map(Event::Neighbor))
            .chain(round_trips.into_iter().map(|(id, rtt)| Event::Rtt(id, rtt)))
            .chain(discovered.then_some(Event::Discovered));
        let verdicts = verdicts.into_iter().map(|(target, verdict)| Input::Echo(target, verdict));
        events.map(Input::Spark).chain(verdicts).chain(reports.into_iter().map(Input::Fib))
    }
}
