//! How other threads reach a running agent.

use std::{
    sync::{Arc, Mutex},
    time::Instant,
};

use prometheus_client::metrics::histogram::Histogram;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use weft_fib::{Fib, FibService, Netlink};
use weft_proto::NodeName;

use super::{Engine, Phase, Subscription, settings::Settings};
use crate::{Error, ErrorKind, transport};
use weft_core::{
    decision::Snapshot,
    kvstore::{Area, Difference, Filter},
    node::Node,
};

pub(super) type Call = Box<dyn FnOnce(&mut Engine, Instant) + Send>;

pub(super) struct Shared {
    pub(super) calls: mpsc::Sender<Call>,
    pub(super) spark: weft_spark::Service,
    pub(super) fib: FibService,
    pub(super) phase: watch::Receiver<Phase>,
    /// Held for the whole of a change, so that disk, kernel and node take changes in one order.
    pub(super) settings: tokio::sync::Mutex<Settings>,
    /// That the state file was damaged, until the node is undrained.
    pub(super) notice: Mutex<Option<String>>,
    pub(super) statics_changed: Arc<Notify>,
}

/// What the runtime counts, beside the node.
pub(crate) struct Counters {
    pub(crate) subscribers: usize,
    pub(crate) convergence: Histogram,
    pub(crate) transport: Arc<transport::Counters>,
}

/// Runs closures on the agent's threads. They hold up routing, so they copy what they need and leave the
/// sorting and formatting to the caller.
#[derive(Clone)]
pub(crate) struct Handle(pub(super) Arc<Shared>);

impl Handle {
    pub(super) fn new(shared: Shared) -> Self {
        Self(shared.into())
    }

    pub(crate) async fn engine<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut Engine, Instant) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        let call: Call = Box::new(|engine, now| drop(reply.send(f(engine, now))));
        self.0.calls.send(call).await.map_err(|_| Error::exiting())?;
        answer.await.map_err(|_| Error::exiting())
    }

    /// Asks the node a question.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        f: impl FnOnce(&Node, Instant) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.engine(|engine, now| f(&engine.node, now)).await?
    }

    /// Changes the node in a way that need not outlast the process.
    pub(crate) async fn change<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut Node, Instant) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.engine(|engine, now| f(&mut engine.node, now)).await?
    }

    pub(crate) async fn snapshot(&self) -> Result<Snapshot, Error> {
        self.ask(|node, now| Ok(node.snapshot(now))).await
    }

    /// Acts on the store of the `area` that a user names, or on the only one.
    pub(crate) async fn store<T: Send + 'static>(
        &self,
        area: Option<String>,
        f: impl FnOnce(&mut Area, Instant) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.change(move |node, now| {
            f(node.stores_mut().choose_mut(area.as_deref()).map_err(Error::area)?, now)
        })
        .await
    }

    /// Like [`Self::store`], once the stores hold what the neighbours have. Before that a read would miss keys,
    /// and a write would take a version that then loses.
    pub(crate) async fn synced_store<T: Send + 'static>(
        &self,
        area: Option<String>,
        f: impl FnOnce(&mut Area, Instant) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.reached(|phase| *phase != Phase::Starting).await?;
        self.store(area, f).await
    }

    pub(crate) async fn watch(&self, filter: Filter) -> Result<Subscription, Error> {
        self.engine(|engine, _| engine.subscribers.add(filter, engine.node.stores())).await?
    }

    /// How the store of `area` differs from that of `peer`.
    pub(crate) async fn compare(&self, area: Option<String>, peer: NodeName) -> Result<Difference, Error> {
        let (reply, outcome) = oneshot::channel();
        let asked = self.engine(move |engine, _| {
            let area = engine.node.stores_mut().choose_mut(area.as_deref()).map_err(Error::area)?;
            if !area.compare_with(&peer) {
                return Err(Error::not_found(format!(
                    "{peer} is no connected peer; `weft kv peers` lists them"
                )));
            }
            engine.comparing.push((area.name().clone(), peer, reply));
            Ok(())
        });
        asked.await??;
        outcome
            .await
            .ok()
            .flatten()
            .ok_or_else(|| ErrorKind::Unavailable.because("the peer was lost; try again"))
    }

    pub(crate) async fn counters(&self) -> Result<Counters, Error> {
        self.engine(|engine, _| Counters {
            subscribers: engine.subscribers.count(),
            convergence: engine.convergence.clone(),
            transport: engine.transport.counters.clone(),
        })
        .await
    }

    pub(crate) async fn fib<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut Fib<Netlink>, Instant) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.0.fib.call(f).await.map_err(|_| Error::exiting())
    }

    /// Like [`Self::fib`], for a closure that compares or resyncs. No reroute waits while the routes are read.
    pub(crate) async fn fib_after_reading<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut Fib<Netlink>, Instant) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.0.fib.call_after_reading(f).await.map_err(|_| Error::exiting())
    }

    pub(crate) async fn spark(&self) -> Result<weft_spark::View, Error> {
        let (reply, answer) = oneshot::channel();
        self.0.spark.view(|view| drop(reply.send(view)));
        answer.await.map_err(|_| Error::exiting())
    }

    pub(crate) fn notice(&self) -> Option<String> {
        self.0.notice.lock().ok()?.clone()
    }

    pub(crate) async fn initialized(&self) -> Result<(), Error> {
        self.reached(|phase| *phase == Phase::Initialized).await
    }

    async fn reached(&self, wanted: fn(&Phase) -> bool) -> Result<(), Error> {
        match self
            .0
            .phase
            .clone()
            .wait_for(|phase| wanted(phase) || matches!(phase, Phase::Stopped(_)))
            .await
            .as_deref()
        {
            Ok(Phase::Stopped(_)) | Err(_) => Err(Error::exiting()),
            Ok(_) => Ok(()),
        }
    }

    /// Starts to leave the network.
    pub(crate) async fn leave(&self) -> Result<(), Error> {
        self.engine(|engine, now| engine.node.leave(now)).await
    }

    /// Leaves the network, and returns when the routes are gone.
    pub(crate) async fn stop(&self) -> Result<(), Error> {
        // An agent that takes no more calls may be stopping already.
        _ = self.leave().await;
        match self.0.phase.clone().wait_for(|phase| matches!(phase, Phase::Stopped(_))).await.as_deref() {
            Ok(Phase::Stopped(None)) => Ok(()),
            Ok(Phase::Stopped(Some(problem))) => Err(ErrorKind::System.because(problem)),
            _ => Err(Error::exiting()),
        }
    }
}
