//! Fabrics of real agents in network namespaces, behind `weft lab` and the kernel tests.
//!
//! A [`topology::Topology`] says what to build. A [`fabric::Fabric`] is its namespaces and links, and a
//! [`testbed::Testbed`] adds an agent to each node. The [`oracle`] says which routes each kernel must hold,
//! and a [`probe::Probe`] measures what happens to packets.
//!
//! The namespaces have no names and the agents die with the process that started them. However that
//! process ends, the kernel removes the lab.

// Without the feature this module is private, and only the commands use it.
#![cfg_attr(not(feature = "sim"), allow(unreachable_pub))]

pub mod agent;
mod command;
mod control;
pub mod fabric;
mod interrupt;
pub mod isolation;
mod keeper;
pub mod netns;
pub mod oracle;
pub mod probe;
pub mod process;
mod registry;
mod relay;
pub mod table;
pub mod testbed;
pub mod topology;

pub(crate) use command::{LabArgs, run};
