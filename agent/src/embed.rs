//! An agent inside another program, and that program's client of the KvStore.

use std::{
    path::Path,
    pin::Pin,
    sync::mpsc,
    task::{Context, Poll, ready},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use futures_util::{Stream, StreamExt};
use tokio::sync::oneshot;
use weft_proto::AreaName;

use crate::{
    Error,
    daemon::Daemon,
    runtime::{self, Handle, Notice, Subscription},
};
use weft_core::kvstore::{Filter, Ownership, Record, Write};

/// A whole routing agent, on threads of its own. Its futures run on any executor.
///
/// Dropping it is a graceful restart: the routes stay, and neighbours wait for the next start. It handles no
/// signal and logs through `tracing`. Build with `panic = "abort"`, so that a fault in one of its threads cannot
/// leave the others running.
pub struct Agent {
    handle: Handle,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Agent {
    /// Starts an agent from a config file, in the calling thread's network namespace.
    pub fn start(config: impl AsRef<Path>) -> Result<Self, Error> {
        let (path, started) = (config.as_ref().to_owned(), Instant::now());
        let config =
            crate::files::load_config(&path).map_err(|error| Error::invalid(format!("{error:#}")))?;
        let ((report, outcome), (owner, dropped)) = (mpsc::channel(), oneshot::channel());
        let run = move || {
            let ended = runtime::block_on_node(async {
                let agent = Daemon::start(&path, config, None, started).await?;
                let handle = agent.handle();
                drop(report.send(Ok(handle.clone())));
                tokio::spawn(async move {
                    _ = dropped.await;
                    handle.engine(|engine, _| engine.restart()).await
                });
                agent.run().await
            });
            if let Err(error) = ended {
                tracing::error!("{error:#}");
                drop(report.send(Err(Error::system(error))));
            }
        };
        let thread = thread::Builder::new().name("weft".into()).spawn(run).map_err(Error::system)?;
        Ok(Self { handle: outcome.recv().map_err(Error::system)??, running: Some((owner, thread)) })
    }

    /// Waits until the agent has synced with its neighbours and programmed its routes.
    pub async fn initialized(&self) -> Result<(), Error> {
        self.handle.initialized().await
    }

    /// The store of `area`, which may be left out on a node with one area.
    pub async fn store(&self, area: Option<&str>) -> Result<Store, Error> {
        let area = area.map(str::to_owned);
        let area = self
            .handle
            .ask(move |node, _| {
                Ok(node.stores().choose(area.as_deref()).map_err(Error::area)?.name().clone())
            })
            .await?;
        Ok(Store { handle: self.handle.clone(), area })
    }

    /// Leaves the network and removes the routes, as `weft stop` does.
    pub async fn stop(self) -> Result<(), Error> {
        self.handle.stop().await
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        if let Some((owner, thread)) = self.running.take() {
            drop(owner);
            drop(thread.join());
        }
    }
}

/// One area's replica of the KvStore. A write returns the new version as soon as this node has it.
///
/// Reads and writes wait until a starting agent has synced with its neighbours.
#[derive(Clone)]
pub struct Store {
    handle: Handle,
    area: AreaName,
}

/// A key with its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: String,
    /// The value.
    pub value: Vec<u8>,
    /// The higher version wins.
    pub version: u64,
    /// The node that wrote it.
    pub originator: String,
    /// The time that it has left, if it expires.
    pub ttl: Option<Duration>,
}

impl Entry {
    fn new(key: &str, record: &Record) -> Self {
        let (value, originator) = (record.value.to_vec(), record.originator.to_string());
        Self {
            key: key.into(),
            value,
            version: record.version,
            originator,
            ttl: record.remaining(Instant::now()),
        }
    }
}

impl Store {
    /// What this node has under `key`. If it has nothing, and has not synced with any of its peers, this fails with
    /// [`crate::ErrorKind::Unavailable`].
    pub async fn get(&self, key: &str) -> Result<Option<Entry>, Error> {
        let (_, record, _) = self.handle.get(Some(self.area.to_string()), key.into()).await?;
        Ok(record.map(|record| Entry::new(key, &record)))
    }

    /// Writes a value that expires after `ttl`, or never. The agent stops refreshing the key, if it was.
    pub async fn set(
        &self,
        key: &str,
        value: impl Into<Vec<u8>>,
        ttl: Option<Duration>,
    ) -> Result<u64, Error> {
        self.write(Write { key: key.into(), value: Some(value.into().into()), ttl, ..Write::default() }).await
    }

    /// Gives the stored value `ttl` more to live, without sending it again. Like [`Self::set`], it ends the
    /// agent's own refreshing.
    pub async fn refresh(&self, key: &str, ttl: Duration) -> Result<u64, Error> {
        self.write(Write { key: key.into(), ttl: Some(ttl), ..Write::default() }).await
    }

    /// Writes a value that the agent refreshes until another overrides it. It outlives the agent by `ttl` at most.
    pub async fn keep(&self, key: &str, value: impl Into<Vec<u8>>, ttl: Duration) -> Result<u64, Error> {
        self.own(key, value.into(), ttl, Ownership::Keep).await
    }

    /// Like [`Self::keep`], and the agent writes the value again whenever another node overrides it.
    pub async fn persist(&self, key: &str, value: impl Into<Vec<u8>>, ttl: Duration) -> Result<u64, Error> {
        self.own(key, value.into(), ttl, Ownership::Persist).await
    }

    /// Stops refreshing `key`, so that it expires. Says whether the agent was refreshing it.
    pub async fn clear(&self, key: &str) -> Result<bool, Error> {
        let (area, key) = (self.area.clone(), key.to_owned());
        self.handle
            .store(Some(area.to_string()), move |area, _| area.clear(&key).map_err(Error::refused))
            .await
    }

    /// Follows one key.
    pub async fn watch_key(&self, key: &str) -> Result<Watch, Error> {
        self.watch(Filter { keys: [key.into()].into(), ..Filter::default() }).await
    }

    /// Follows every key that starts with `prefix`.
    pub async fn watch_prefix(&self, prefix: &str) -> Result<Watch, Error> {
        self.watch(Filter { prefixes: [prefix.to_owned()].into_iter().collect(), ..Filter::default() }).await
    }

    async fn own(
        &self,
        key: &str,
        value: Vec<u8>,
        ttl: Duration,
        ownership: Ownership,
    ) -> Result<u64, Error> {
        self.write(Write {
            key: key.into(),
            value: Some(value.into()),
            ttl: Some(ttl),
            ownership: Some(ownership),
            ..Write::default()
        })
        .await
    }

    async fn write(&self, write: Write) -> Result<u64, Error> {
        let area = self.area.clone();
        self.handle
            .synced_store(Some(area.to_string()), move |area, now| {
                area.write(write, now).map_err(Error::refused)
            })
            .await
    }

    async fn watch(&self, filter: Filter) -> Result<Watch, Error> {
        let filter = Filter { areas: [self.area.clone()].into(), ..filter };
        self.handle.watch(filter).await.map(|(subscription, _)| Watch(subscription))
    }
}

/// What a [`Watch`] yields.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A value: from the snapshot, or after [`Event::Synced`] a new one.
    Value(Entry),
    /// The snapshot is complete.
    Synced,
    /// A key has expired. This was its last value.
    Expired(Entry),
    /// The reader fell too far behind, and the watch ends. Start another.
    Lagged,
}

/// A snapshot and then every change, with no gap between them. It is also a `futures` stream.
pub struct Watch(Subscription);

impl Watch {
    /// The next event, or `None` when the watch or the agent has ended.
    pub async fn recv(&mut self) -> Option<Event> {
        self.next().await
    }
}

impl Stream for Watch {
    type Item = Event;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        Poll::Ready(ready!(self.0.poll_next(cx)).map(|notice| match notice {
            Notice::Changed(change) if change.expired => {
                Event::Expired(Entry::new(&change.key, &change.record))
            }
            Notice::Snapshot(change) | Notice::Changed(change) => {
                Event::Value(Entry::new(&change.key, &change.record))
            }
            Notice::Synced => Event::Synced,
            Notice::Lagged => Event::Lagged,
        }))
    }
}
