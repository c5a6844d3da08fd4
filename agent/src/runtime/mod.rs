//! The shell that gives a node real sockets and a real clock.
//!
//! The node and QUIC share one thread. Spark, the FIB and the API each have their own, so that no SPF delays a
//! heartbeat, no large write delays a flood, and no client delays anything.

mod engine;
mod events;
mod forwarding;
mod handle;
pub(crate) mod host;
mod inbox;
mod learning;
mod lease_file;
mod probes;
mod route_watch;
mod saver;
mod settings;
mod start;
mod stores;
mod trim;
pub(crate) mod vrf;
mod watch;

use std::time::Duration;

use anyhow::Result;
pub(crate) use engine::{Engine, Phase};
pub(crate) use handle::{Counters, Handle};
pub(crate) use route_watch::{RouteWatch, Touched};
pub(crate) use start::Prepared;
pub(crate) use stores::Gap;
pub(crate) use watch::{Notice, Subscription};

/// Runs `future` on a runtime that has this thread to itself.
pub(crate) fn block_on<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().thread_keep_alive(Duration::from_millis(250)).build()?;
    let outcome = runtime.block_on(future);
    // A write to a disk that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
