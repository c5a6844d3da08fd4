//! Fabrics of real agents in network namespaces, behind `weft lab` and the kernel tests.
//!
//! A [`topology::Topology`] says what to build. A [`fabric::Fabric`] is its namespaces and links, and a
//! [`testbed::Testbed`] adds an agent to each node. The [`oracle`] says which routes each kernel must hold,
//! and a [`probe::Probe`] measures what happens to packets.
//!
//! The namespaces have no names and the agents die with the process that started them. However that
//! process ends, the kernel removes the lab.
//!
//! It knows an agent only as a binary with a config file.

pub mod agent;
pub mod control;
pub mod fabric;
pub mod interrupt;
pub mod isolation;
pub mod keeper;
pub mod netns;
pub mod oracle;
pub mod probe;
pub mod process;
pub mod registry;
mod relay;
pub mod standby;
pub mod sysctl;
pub mod table;
pub mod testbed;
pub mod topology;
