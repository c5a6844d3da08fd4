//! A lab that lasts for one command.

use std::time::Duration;

use anyhow::Result;

use super::{Patience, progress};
use weft_lab::{
    interrupt, isolation, standby,
    testbed::{Survey, Testbed},
    topology::Topology,
};

/// Takes this process off the host's network for good, builds `topology` and starts its agents. They have
/// fast reroute unless the topology says otherwise, and the lab converges only once their standbys are right.
pub(super) fn start(mut topology: Topology) -> Result<Testbed> {
    standby::turn_on(&mut topology);
    progress::forewarn(&topology);
    interrupt::catch()?;
    isolation::leave_host_network()?;
    let directory = isolation::private_directory()?;
    let spinner = progress::building(&topology);
    spinner.enable_steady_tick(Duration::from_millis(100));
    let mut testbed = Testbed::build(topology, &std::env::current_exe()?, directory)?;
    testbed.checks_standbys = standby::kernel_has_them();
    testbed.start_all()?;
    Ok(testbed)
}

/// Waits until every kernel's table is right, and returns how long that took.
pub(super) fn converge(testbed: &mut Testbed, patience: Patience) -> Result<Duration> {
    let mut survey = Survey::default();
    progress::converge(testbed.agents.len(), patience, || testbed.survey(&mut survey))
}
