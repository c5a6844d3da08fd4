//! Weft, a link-state routing agent for Linux.

mod cli;
#[cfg(not(feature = "sim"))]
mod lab;
#[cfg(feature = "sim")]
pub mod lab;
mod text;

pub use cli::main;
