//! How other threads reach a running agent.

use std::{
    sync::{Arc, Mutex},
    time::Instant,
};

use tokio::sync::{Notify, mpsc, oneshot, watch};
use weft_fib::{Fib, FibService, Netlink};

use super::{Engine, Phase, settings::Settings};
use crate::{Error, node::Node};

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

    pub(crate) async fn node<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut Node, Instant) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.engine(|engine, now| f(&mut engine.node, now)).await?
    }

    /// Like [`Self::node`], once the stores hold what the neighbours have. Before that a read would miss keys,
    /// and a write would take a version that then loses.
    pub(crate) async fn synced<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut Node, Instant) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.reached(Phase::Synced).await?;
        self.node(f).await
    }

    pub(crate) async fn fib<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut Fib<Netlink>, Instant) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.0.fib.call(f).await.map_err(|_| Error::exiting())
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
        self.reached(Phase::Initialized).await
    }

    async fn reached(&self, wanted: Phase) -> Result<(), Error> {
        match self.0.phase.clone().wait_for(|phase| *phase >= wanted).await.as_deref() {
            Ok(Phase::Stopped(_)) | Err(_) => Err(Error::exiting()),
            Ok(_) => Ok(()),
        }
    }

    /// Leaves the network, and returns when the routes are gone.
    pub(crate) async fn stop(&self) -> Result<(), Error> {
        // An agent that takes no more calls may be stopping already.
        _ = self.engine(|engine, now| engine.node.leave(now)).await;
        match self.0.phase.clone().wait_for(|phase| matches!(phase, Phase::Stopped(_))).await.as_deref() {
            Ok(Phase::Stopped(None)) => Ok(()),
            Ok(Phase::Stopped(Some(problem))) => Err(crate::ErrorKind::System.because(problem)),
            _ => Err(Error::exiting()),
        }
    }
}
