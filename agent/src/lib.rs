//! Weft, a link-state routing agent for Linux.
//!
//! Most people want the `weft` binary. A program that wants the fabric's KvStore without HTTP runs an [`Agent`]
//! in its own process and uses its [`Store`]; `examples/roster.rs` shows how.

// The feature `sim` opens some modules to the simulator, the kernel tests and the benchmarks. They are no part of
// the promised API.
#![cfg_attr(not(feature = "sim"), allow(unreachable_pub))]

mod api;
mod cli;
#[cfg(not(feature = "sim"))]
mod config;
#[cfg(feature = "sim")]
pub mod config;
#[cfg(not(feature = "sim"))]
mod decision;
#[cfg(feature = "sim")]
pub mod decision;
mod embed;
mod error;
#[cfg(not(feature = "sim"))]
mod init;
#[cfg(feature = "sim")]
pub mod init;
#[cfg(not(feature = "sim"))]
mod intent;
#[cfg(feature = "sim")]
pub mod intent;
#[cfg(not(feature = "sim"))]
mod kvstore;
#[cfg(feature = "sim")]
pub mod kvstore;
#[cfg(not(feature = "sim"))]
mod lab;
#[cfg(feature = "sim")]
pub mod lab;
mod link_monitor;
#[cfg(not(feature = "sim"))]
mod node;
#[cfg(feature = "sim")]
pub mod node;
mod pace;
mod policy;
mod prefix_manager;
#[cfg(not(feature = "sim"))]
mod route;
#[cfg(feature = "sim")]
pub mod route;
mod runtime;
mod segment;
#[cfg(not(feature = "sim"))]
mod state;
#[cfg(feature = "sim")]
pub mod state;
mod statics;
mod text;
mod transport;
mod trust;

pub use cli::main;
pub use embed::{Agent, Entry, Event, Store, Watch};
pub use error::{Error, ErrorKind};
