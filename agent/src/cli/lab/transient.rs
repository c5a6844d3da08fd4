//! A lab that lasts for one command.

use std::time::Duration;

use anyhow::Result;

use super::{Patience, progress};
use weft_lab::{
    interrupt, isolation,
    testbed::{Survey, Testbed},
    topology::Topology,
};

/// Takes this process off the host's network for good, builds `topology` and starts its agents.
pub(super) fn start(topology: Topology) -> Result<Testbed> {
    progress::forewarn(&topology);
    interrupt::catch()?;
    isolation::leave_host_network()?;
    let directory = isolation::private_directory()?;
    let spinner = progress::building(&topology);
    spinner.enable_steady_tick(Duration::from_millis(100));
    let mut testbed = Testbed::build(topology, &std::env::current_exe()?, directory)?;
    testbed.start_all()?;
    Ok(testbed)
}

/// Waits until every kernel's table is right, and returns how long that took.
pub(super) fn converge(testbed: &mut Testbed, patience: Patience) -> Result<Duration> {
    let mut survey = Survey::default();
    progress::converge(testbed.agents.len(), patience, || testbed.survey(&mut survey))
}
