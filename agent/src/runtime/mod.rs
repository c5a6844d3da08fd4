//! The shell that gives a [`Node`] real sockets and a real clock.
//!
//! The node and QUIC share one thread. Spark, the FIB and the API each have their own, so that no SPF delays a
//! heartbeat, no large write delays a flood, and no client delays anything.

mod engine;
mod handle;
pub(crate) mod host;
mod inbox;
mod logging;
mod saver;
mod service;
mod settings;
mod trim;
mod watch;

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
pub(crate) use engine::{Engine, Phase};
pub(crate) use handle::Handle;
use inbox::Inbox;
pub(crate) use service::run;
pub(crate) use watch::{Notice, Subscription};
use weft_fib::{ApplyMode, FibService, LinkWatcher};
use weft_spark::{Service, Spark};

use crate::{
    api,
    config::Config,
    node::{Node, Start},
    state::StateDir,
    statics,
    transport::{Neighbors, Transport},
    trust::{Credentials, key_file},
};

/// An agent that has passed every check and is ready to run.
pub(crate) struct Agent {
    engine: Engine,
    pub(crate) handle: Handle,
    server: api::Server,
}

impl Agent {
    /// Everything that can be refused is checked before the kernel is written to. It needs a tokio runtime.
    pub(crate) async fn start(path: &Path, config: Config, started: Instant) -> Result<Self> {
        let (path, config) = (std::path::absolute(path)?, Arc::new(config));
        let credentials = Credentials::load(&config)?;
        host::require_net_admin()?;
        let state = Arc::new(StateDir::open(&config.state_dir)?);
        let listeners = api::Listeners::bind(&config)?;
        let spark_port = config.spark.port.get();
        Service::check_port(spark_port).with_context(|| {
            format!("cannot listen on UDP port {spark_port}; is another agent running? If not, set `port` under [spark]")
        })?;
        let neighbors = Neighbors::default();
        let transport = Transport::bind(
            config.node.clone(),
            config.kvstore.port.get(),
            &credentials.tls,
            neighbors.clone(),
        )?;
        let (intent, notice) = state.load_intent()?;
        let warnings = notice.clone().into_iter().chain(config.warning()).chain(host::forwarding_faults());
        warnings.for_each(|warning| tracing::warn!("{warning}"));

        let inbox = Inbox::default();
        let (fib, adopted) = FibService::start(config.fib(), inbox.for_fib())?;
        let all_statics = statics::merge(config.statics(), &intent.statics);
        let advertised = fib.call(|fib, now| {
            fib.set_statics(all_statics, ApplyMode::BestEffort, now)
                .map(|_| settings::advertised_statics(fib, now))
        });
        let (watcher, links) = LinkWatcher::start().await?;
        let advertised = advertised.await??;
        let warm = adopted > 0;
        tracing::info!(node = %config.node, version = env!("CARGO_PKG_VERSION"), adopted_routes = adopted, "starting");

        let spark = Spark::new(config.spark(credentials.spark, warm), key_file::random()?, Instant::now());
        let spark =
            Service::start(spark, spark_port, inbox.for_spark(neighbors)).context("cannot start Spark")?;
        let start = Start {
            config: config.clone(),
            intent: intent.clone(),
            checkpoint: state.load_checkpoint(),
            links,
            warm,
            seed: fastrand::u64(..),
            started,
            uptime: host::uptime().saturating_sub(started.elapsed()),
        };
        let node = Node::new(start, Instant::now());
        let settings = settings::Settings { path, config, intent, state };
        let parts = engine::Parts { transport, spark, fib, watcher, inbox };
        let (mut engine, handle) = Engine::new(node, parts, settings, notice);
        engine.set_statics(advertised);
        let server = listeners.serve(handle.clone())?;
        Ok(Self { engine, handle, server })
    }

    /// Routes until the agent is told to restart or to stop.
    pub(crate) async fn run(self) -> Result<()> {
        let Self { mut engine, handle, server } = self;
        let statics = tokio::spawn(handle.follow_statics());
        let outcome = engine.run().await;
        statics.abort();
        drop(engine);
        server.shut_down().await;
        outcome
    }
}

/// Runs `future` on a runtime that has this thread to itself.
pub(crate) fn block_on<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().thread_keep_alive(Duration::from_millis(250)).build()?;
    let outcome = runtime.block_on(future);
    // A write to a disk that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
