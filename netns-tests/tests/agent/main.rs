//! The agent and its labs on the real kernel. They are one program, so that they are linked once.

mod abuse;
mod areas;
mod commands;
mod drain;
mod kvstore;
mod labs;
mod refusals;
mod restart;
mod routing;
mod soak;
mod state;
mod strangers;
mod trust;
mod with_a_crowd;
