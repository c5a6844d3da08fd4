//! A fabric with an agent in each node, and the judgement of whether it has converged.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

use super::{
    agent::Agent,
    fabric::Fabric,
    interrupt, oracle,
    oracle::Faults,
    process::Process,
    standby,
    table::{self, Table},
    topology::Topology,
};

const MAIN_TABLE: u32 = 254;
const WEFT_PROTOCOL: u8 = 99;

/// The longest that one step of a survey keeps its caller from other work, give or take one table.
const SURVEY_STEP: Duration = Duration::from_millis(100);

/// A lab in this process. Dropping it ends the agents and the namespaces.
pub struct Testbed {
    /// What was built.
    pub topology: Topology,
    /// What is broken on purpose.
    pub faults: Faults,
    /// Whether a table is right only with the right standbys, on the nodes that have them turned on.
    pub checks_standbys: bool,
    /// The files of each node.
    pub agents: Vec<Agent>,
    /// The latest process of each node.
    pub processes: Vec<Option<Process>>,
    /// The namespaces.
    pub fabric: Fabric,
}

/// A round of looks at the kernels' tables, taken in steps. A change to the lab needs a new survey.
#[derive(Debug, Default)]
pub struct Survey {
    looks: usize,
    /// How many looks in a row found a table right.
    streak: usize,
    right: Vec<bool>,
}

/// What a survey has found so far.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    /// Whether one unbroken round found every table right.
    pub converged: bool,
    /// How many tables were right at their last look.
    pub right: usize,
    /// What is wrong with the table that was read last.
    pub difference: Option<String>,
}

impl Testbed {
    /// Builds `topology`, with the files of its agents in `directory`. No agent runs yet.
    pub fn build(topology: Topology, binary: &Path, directory: &Path) -> Result<Self> {
        let nodes = 0..topology.nodes.len();
        let agents = nodes.clone().map(|node| Agent::install(binary, directory, &topology, node));
        Ok(Self {
            agents: agents.collect::<Result<_>>()?,
            fabric: Fabric::build(&topology)?,
            processes: nodes.clone().map(|_| None).collect(),
            faults: Faults { absent: nodes.collect(), ..Faults::default() },
            checks_standbys: false,
            topology,
        })
    }

    /// Starts the agent of `node`, after killing the one that it may have.
    pub fn start(&mut self, node: usize) -> Result<()> {
        self.processes[node] = None;
        self.processes[node] = Some(self.agents[node].start(self.fabric.netns(node))?);
        self.faults.absent.remove(&node);
        Ok(())
    }

    /// Starts every agent.
    pub fn start_all(&mut self) -> Result<()> {
        (0..self.agents.len()).try_for_each(|node| {
            interrupt::check()?;
            self.start(node)
        })
    }

    /// Sends `signal` to the agent of `node`, if it runs.
    pub fn signal(&mut self, node: usize, signal: Signal) {
        if let Some(process) = &mut self.processes[node] {
            process.signal(signal);
        }
    }

    /// The process id of the agent of `node`, if it runs.
    pub fn pid(&mut self, node: usize) -> Option<u32> {
        let process = self.processes[node].as_mut()?;
        process.exit_status().is_none().then(|| process.id())
    }

    /// Sets the end of `link` at `node` up or down.
    pub fn set_end(&mut self, link: usize, node: usize, up: bool) -> Result<()> {
        let Some(end) = self.topology.links[link].end_at(node) else {
            bail!("{} is not on {}", self.topology.nodes[node].name, self.topology.describe(link));
        };
        self.fabric.set(end, up)?;
        if up {
            self.faults.down.remove(&(link, node));
        } else {
            self.faults.down.insert((link, node));
        }
        Ok(())
    }

    /// The table and protocol numbers of the routes that the agent of `node` installs.
    pub fn route_owner(&self, node: usize) -> (u32, u8) {
        let setting = |name| self.topology.nodes[node].config.get("fib")?.get(name)?.as_integer();
        let table = setting("table").and_then(|number| number.try_into().ok());
        let protocol = setting("protocol").and_then(|number| number.try_into().ok());
        (table.unwrap_or(MAIN_TABLE), protocol.unwrap_or(WEFT_PROTOCOL))
    }

    /// The routes that the agent of `node` has in its kernel.
    pub fn table(&self, node: usize) -> Result<Table> {
        let (table, protocol) = self.route_owner(node);
        table::read(self.fabric.netns(node), table, protocol)
    }

    /// Whether a survey judges the standbys of `node`. The oracle knows those of one area only.
    pub fn checks_standbys_of(&self, node: usize) -> bool {
        self.checks_standbys && standby::is_on(&self.topology, node) && self.topology.areas().len() <= 1
    }

    fn difference(&self, node: usize) -> Result<Option<String>> {
        let (table, protocol) = self.route_owner(node);
        let (routes, standbys) = table::read_with_standbys(self.fabric.netns(node), table, protocol)?;
        Ok(oracle::difference(&self.topology, &self.faults, node, &routes).or_else(|| {
            self.checks_standbys_of(node)
                .then(|| standby::difference(&self.topology, &self.faults, node, &standbys))?
        }))
    }

    /// Reads tables until one is wrong, all are right, or a moment has passed. It fails if an agent that
    /// should run has ended.
    pub fn survey(&mut self, survey: &mut Survey) -> Result<Finding> {
        let (count, began) = (self.agents.len(), Instant::now());
        for node in (0..count).filter(|node| !self.faults.absent.contains(node)) {
            if let Some(status) = self.processes[node].as_mut().and_then(Process::exit_status) {
                let (name, log) = (&self.topology.nodes[node].name, self.agents[node].log_tail(5));
                bail!("the agent of {name} has ended ({status}). Its log ends with:\n{log}");
            }
        }
        survey.right.resize(count, false);
        let mut difference = None;
        while survey.streak < count && difference.is_none() && began.elapsed() < SURVEY_STEP {
            let node = survey.looks % count;
            if !self.faults.absent.contains(&node) {
                difference = self.difference(node)?;
            }
            survey.looks += 1;
            survey.right[node] = difference.is_none();
            survey.streak = if difference.is_none() { survey.streak + 1 } else { 0 };
        }
        let right = survey.right.iter().filter(|&&right| right).count();
        Ok(Finding { converged: survey.streak >= count, right, difference })
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        // Killed one at a time, each agent would make all the others reroute.
        for node in 0..self.processes.len() {
            self.signal(node, Signal::SIGKILL);
        }
    }
}
