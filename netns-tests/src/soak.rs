//! Rounds of random faults, each followed by a check that the fabric has healed completely.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use fastrand::Rng;
use nix::sys::signal::Signal;

use crate::{Lab, Node, Plan, bulk_prefixes, wait_for, wait_until};

const FAULTS_IN_A_ROUND: usize = 4;
/// Nodes draw their prefixes from one pool, so some are anycast.
const POOL: usize = 256;
const BATCH: usize = 32;
/// Every third node is never restarted, so that a leak has the whole run to show.
const STEADY: usize = 3;
/// What a steady agent may grow by after the first third of the run, on top of a quarter.
const SLACK_KIB: u64 = 1024;

/// A soak test. The seed decides the faults and their order.
#[derive(Clone, Copy, Debug)]
pub struct Soak {
    /// Replays a run.
    pub seed: u64,
    /// The run goes on until it has had this many rounds…
    pub rounds: usize,
    /// …and this much time.
    pub duration: Duration,
}

/// What a soak that passed has done.
#[derive(Clone, Copy, Debug)]
pub struct SoakReport {
    /// The faults that it caused.
    pub faults: usize,
    /// The heap and stacks of an agent that never restarted, on average, after a third of the run.
    pub early_kib: u64,
    /// The same at the end.
    pub final_kib: u64,
}

struct Run<'a> {
    lab: &'a Lab,
    nodes: Vec<Node<'a>>,
    rng: Rng,
    pool: Vec<String>,
}

impl Soak {
    /// Soaks the fabric of `plan`. It prints each fault, and panics at a wrong route or a leak.
    pub fn run(self, plan: Plan) -> SoakReport {
        println!("seed {}", self.seed);
        let lab = plan.converged();
        let mut run =
            Run { lab: &lab, nodes: lab.nodes(), rng: Rng::with_seed(self.seed), pool: bulk_prefixes(POOL) };
        let steady: Vec<_> = lab.nodes().into_iter().step_by(STEADY).collect();
        let memory = || steady.iter().map(|node| node.usage().anonymous_kib).collect::<Vec<_>>();
        let descriptors: Vec<_> = run.nodes.iter().map(|node| node.usage().descriptors).collect();

        let (began, mut rounds, mut early) = (Instant::now(), 0, None);
        while rounds < self.rounds.max(1) || began.elapsed() < self.duration {
            rounds += 1;
            (0..FAULTS_IN_A_ROUND).for_each(|_| println!("round {rounds}: {}", run.fault()));
            lab.converge();
            if 3 * rounds >= self.rounds && 3 * began.elapsed() >= self.duration {
                early.get_or_insert_with(memory);
            }
        }
        run.mend();

        for (node, before) in run.nodes.iter().zip(descriptors) {
            wait_for(&format!("{} to hold nothing extra", node.name), || {
                let (unused, now) = (node.unused_nexthops(), node.usage().descriptors);
                let leak = format!("unused nexthops {unused:?}; {now} descriptors after {before}");
                if unused.is_empty() && now <= before { Ok(()) } else { Err(leak) }
            });
        }
        let (early, last) = (early.unwrap_or_else(memory), memory());
        for ((node, early), last) in steady.iter().zip(&early).zip(&last) {
            assert!(*last <= early + early / 4 + SLACK_KIB, "{} grew from {early} to {last} KiB", node.name);
        }
        let mean = |all: &[u64]| all.iter().sum::<u64>() / all.len() as u64;
        SoakReport { faults: rounds * FAULTS_IN_A_ROUND, early_kib: mean(&early), final_kib: mean(&last) }
    }
}

impl Run<'_> {
    /// Causes one fault, and describes it.
    fn fault(&mut self) -> String {
        let node = self.nodes[self.rng.usize(..self.nodes.len())].clone();
        let down = self.lab.faults().absent.iter().nth(self.rng.usize(..4)).copied();
        down.into_iter().for_each(|index| self.revive(&self.nodes[index]));
        match self.rng.u8(..8) {
            0..=2 => self.flap(),
            3 | 4 if !node.index.is_multiple_of(STEADY) => self.restart(&node),
            5 => self.drain(&node),
            _ => self.churn(&node),
        }
    }

    /// The longer the list of links that are down, the likelier that one of them comes back.
    fn flap(&mut self) -> String {
        let mut testbed = self.lab.testbed();
        let mended = testbed.faults.down.iter().nth(self.rng.usize(..4)).copied();
        let (link, node) = mended.unwrap_or_else(|| {
            let link = self.rng.usize(..testbed.topology.links.len());
            (link, testbed.topology.links[link].ends[self.rng.usize(..2)].node)
        });
        let bounces = mended.is_none() && self.rng.bool();
        if mended.is_none() {
            testbed.set_end(link, node, false).unwrap();
        }
        if mended.is_some() || bounces {
            testbed.set_end(link, node, true).unwrap();
        }
        let verb = if bounces { "bounce" } else { mended.map_or("cut", |_| "mend") };
        format!("{verb} {}", testbed.topology.describe(link))
    }

    fn restart(&mut self, node: &Node) -> String {
        let signal = [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGINT][self.rng.usize(..3)];
        self.revive(node);
        node.end(signal);
        // After a SIGTERM the neighbours would rightly wait for the whole grace time.
        if signal != Signal::SIGTERM && self.rng.u8(..4) == 0 {
            return format!("{signal} {}, which stays down", node.name);
        }
        node.start();
        format!("{signal} {}", node.name)
    }

    fn drain(&mut self, node: &Node) -> String {
        let drained = self.lab.faults().drained.iter().nth(self.rng.usize(..2)).copied();
        let node = drained.map_or(node, |index| &self.nodes[index]);
        self.await_answer(node);
        drained.map_or_else(|| node.drain(), |_| node.undrain());
        format!("{} {}", drained.map_or("drain", |_| "undrain"), node.name)
    }

    fn churn(&mut self, node: &Node) -> String {
        self.await_answer(node);
        let held: Vec<_> =
            self.lab.testbed().topology.nodes[node.index].prefixes.iter().map(ToString::to_string).collect();
        if held.is_empty() {
            let drawn: BTreeSet<_> = (0..BATCH).map(|_| &self.pool[self.rng.usize(..POOL)]).collect();
            node.advertise(&Vec::from_iter(drawn));
        } else {
            node.withdraw(&held);
        }
        format!("{} at {}", if held.is_empty() { "advertise" } else { "withdraw" }, node.name)
    }

    fn revive(&self, node: &Node) {
        if self.lab.faults().absent.contains(&node.index) {
            println!("start {}", node.name);
            node.start();
        }
    }

    /// The agent may be down, or have been started a moment ago.
    fn await_answer(&self, node: &Node) {
        self.revive(node);
        wait_until("the agent's socket", || node.run("status").status.success());
    }

    fn mend(&self) {
        self.nodes.iter().for_each(|node| self.await_answer(node));
        let faults = self.lab.faults().clone();
        faults
            .down
            .into_iter()
            .for_each(|(link, node)| self.lab.testbed().set_end(link, node, true).unwrap());
        faults.drained.into_iter().for_each(|index| self.nodes[index].undrain());
        self.lab.converge();
    }
}
