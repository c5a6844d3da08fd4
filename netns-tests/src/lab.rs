//! A running fabric, what is broken in it on purpose, and the judgement of its tables.

use std::{
    cell::{RefCell, RefMut},
    net::IpAddr,
    path::Path,
    thread,
    time::Duration,
};

use nix::mount::{MntFlags, umount2};
use tempfile::TempDir;
use weft_lab::{
    oracle::{self, Faults},
    testbed::{Survey, Testbed},
    topology::Topology,
};

use crate::{Crowd, Monitor, Node, PATIENCE, Plan, Traffic, crowd::Tenants, sandbox, wait::wait_within};

/// How much of each log a failed test shows, and of how many nodes.
const LOG_LINES: usize = 40;
const LOGS: usize = 32;

/// Namespaces, links and agents, which all end when this is dropped.
///
/// The lab keeps track of what its methods break and mend, so [`Lab::converge`] knows the right tables.
pub struct Lab {
    pub(crate) tenants: RefCell<Vec<Tenants>>,
    testbed: RefCell<Testbed>,
    /// What the configs say. The testbed's topology also has the prefixes that were added at run time.
    pub(crate) configured: RefCell<Topology>,
    directory: TempDir,
}

impl Lab {
    pub(crate) fn new(plan: Plan) -> Self {
        let directory = sandbox::scratch();
        let binary = plan.binary.unwrap_or_else(sandbox::binary);
        let testbed = Testbed::build(plan.topology.clone(), &binary, directory.path()).unwrap();
        let lab = Self {
            tenants: RefCell::default(),
            testbed: testbed.into(),
            configured: plan.topology.into(),
            directory,
        };
        if plan.crowded {
            let nodes = lab.nodes();
            lab.crowd(&Vec::from_iter(nodes.iter().map(|node| node.name.as_str())), Crowd::SMALL);
            // Beside tables of these sizes an agent takes a family's routes off their groups.
            lab.crowd(&[&nodes[nodes.len() / 2].name], Crowd { ipv4_routes: 120_000, ..Crowd::default() });
            if nodes.len() >= 5 {
                lab.crowd(&[&nodes[1].name], Crowd { ipv6_routes: 40_000, ..Crowd::default() });
            }
        }
        lab
    }

    /// Puts `crowd` on each of the named nodes, for as long as the lab lasts.
    #[track_caller]
    pub fn crowd(&self, names: &[&str], crowd: Crowd) {
        let hosts = names.iter().map(|name| self.node(name).netns).collect();
        self.tenants.borrow_mut().push(Tenants::move_in(crowd, hosts));
    }

    /// The parts underneath, for what no method here does. Call no other method while holding them.
    pub fn testbed(&self) -> RefMut<'_, Testbed> {
        self.testbed.borrow_mut()
    }

    /// What the oracle takes to be broken.
    pub fn faults(&self) -> RefMut<'_, Faults> {
        RefMut::map(self.testbed(), |testbed| &mut testbed.faults)
    }

    /// A directory that lasts as long as the lab.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// The node called `name`.
    #[track_caller]
    pub fn node(&self, name: &str) -> Node<'_> {
        let index = self.testbed().topology.find(name).unwrap();
        Node::new(self, index)
    }

    /// Every node, in the order of the plan.
    pub fn nodes(&self) -> Vec<Node<'_>> {
        let count = self.testbed().agents.len();
        (0..count).map(|index| Node::new(self, index)).collect()
    }

    /// Gives the node `name` another build of `weft`: for its next start, and as the client of later handles.
    #[track_caller]
    pub fn set_binary(&self, name: &str, binary: &Path) {
        let index = self.node(name).index;
        self.testbed().agents[index].binary = binary.into();
    }

    /// Like [`Lab::converge`], and the standbys must be right too.
    #[track_caller]
    pub fn await_standbys(&self) {
        self.testbed().checks_standbys = true;
        self.converge();
        self.testbed().checks_standbys = false;
    }

    /// Starts every agent, and waits for nothing.
    pub fn start_all(&self) {
        self.testbed().start_all().unwrap();
    }

    /// Waits until every agent that should run is initialized, and its kernel has exactly the right routes.
    #[track_caller]
    pub fn converge(&self) {
        self.await_routes();
        let absent = self.faults().absent.clone();
        for node in self.nodes().iter().filter(|node| !absent.contains(&node.index)) {
            node.await_initialized();
        }
        self.await_routes();
    }

    /// Waits until one round of looks finds every kernel's routes right. It asks no agent anything.
    #[track_caller]
    pub fn await_routes(&self) {
        let (mut survey, mut reason) = (Survey::default(), String::new());
        let patience = PATIENCE + Duration::from_millis(500) * self.testbed().agents.len() as u32;
        wait_within(patience, "the right routes", || {
            let finding = self.testbed().survey(&mut survey).unwrap();
            reason = finding.difference.unwrap_or_else(|| reason.clone());
            if finding.converged { Ok(()) } else { Err(reason.clone()) }
        });
        // A replaced group shows before the kernel has flushed the old one's packets. Listing nexthops waits
        // for the lock that it holds meanwhile, which all namespaces share.
        self.testbed().fabric.netns(0).ip(&["nexthop", "show"]).unwrap();
    }

    /// Like [`Lab::await_routes`], which takes any next hop in a lab of several areas. This takes only those
    /// of the shortest paths, so the lab's borders must lie on them.
    #[track_caller]
    pub fn await_shortest_paths(&self) {
        wait_within(PATIENCE, "the shortest paths", || {
            let testbed = self.testbed();
            for node in (0..testbed.agents.len()).filter(|node| !testbed.faults.absent.contains(node)) {
                let expected = oracle::expected(&testbed.topology, &testbed.faults, node);
                let actual = testbed.table(node).unwrap();
                let mut prefixes = expected.keys().chain(actual.keys());
                if let Some(prefix) = prefixes.find(|prefix| expected.get(prefix) != actual.get(prefix)) {
                    let name = &testbed.topology.nodes[node].name;
                    let (has, wanted) = (actual.get(prefix), expected.get(prefix));
                    return Err(format!("for {prefix}, {name} has {has:?} and should have {wanted:?}"));
                }
            }
            Ok(())
        });
        self.await_routes();
    }

    /// Asserts that every kernel's routes are right now.
    #[track_caller]
    pub fn assert_routes(&self) {
        let mut survey = Survey::default();
        loop {
            let finding = self.testbed().survey(&mut survey).unwrap();
            assert_eq!(finding.difference, None);
            if finding.converged {
                return;
            }
        }
    }

    /// The number of the first link between `a` and `b`, and the index of `a`.
    #[track_caller]
    fn end(&self, a: &str, b: &str) -> (usize, usize) {
        let topology = &self.testbed().topology;
        let (near, far) = (topology.find(a).unwrap(), topology.find(b).unwrap());
        (*topology.links_between(near, far).first().expect("no link joins the two nodes"), near)
    }

    /// The name of `a`'s interface on its first link to `b`.
    #[track_caller]
    pub fn interface(&self, a: &str, b: &str) -> String {
        let (link, node) = self.end(a, b);
        self.testbed().topology.links[link].end_at(node).unwrap().interface.clone()
    }

    /// Sets `a`'s interface on its first link to `b` down. On a cable, `b` loses its carrier.
    #[track_caller]
    pub fn link_down(&self, a: &str, b: &str) {
        let (link, node) = self.end(a, b);
        self.testbed().set_end(link, node, false).unwrap();
    }

    /// Undoes [`Lab::link_down`].
    #[track_caller]
    pub fn link_up(&self, a: &str, b: &str) {
        let (link, node) = self.end(a, b);
        self.testbed().set_end(link, node, true).unwrap();
    }

    /// Deletes the cable between `a` and `b` and lays it again, with the same names and new indexes.
    #[track_caller]
    pub fn replace_link(&self, a: &str, b: &str) {
        self.node(a).ip(&format!("link delete dev {}", self.interface(a, b)));
        let (link, _) = self.end(a, b);
        let Testbed { fabric, topology, faults, .. } = &mut *self.testbed();
        fabric.connect(topology, &[link]).unwrap();
        faults.down.retain(|&(down, _)| down != link);
    }

    /// Drops all that `a` sends on its first link to `b`, with the carrier up and the other way intact.
    #[track_caller]
    pub fn silence(&self, a: &str, b: &str) {
        self.node(a).tc(&format!("qdisc add dev {} root pfifo limit 0", self.interface(a, b)));
        let end = self.end(a, b);
        self.faults().down.insert(end);
    }

    /// Undoes [`Lab::silence`].
    #[track_caller]
    pub fn unsilence(&self, a: &str, b: &str) {
        self.node(a).tc(&format!("qdisc delete dev {} root", self.interface(a, b)));
        let end = self.end(a, b);
        self.faults().down.remove(&end);
    }

    /// Starts IPv6 traffic between two nodes' loopbacks, and waits until each of its flows arrives.
    #[track_caller]
    pub fn traffic(&self, from: &str, to: &str) -> Traffic {
        self.traffic_to(from, self.node(to).ipv6(), &[to])
    }

    /// Like [`Lab::traffic`], with IPv4.
    #[track_caller]
    pub fn traffic_v4(&self, from: &str, to: &str) -> Traffic {
        self.traffic_to(from, self.node(to).ipv4(), &[to])
    }

    /// Like [`Lab::traffic`], to an `address` that any of `receivers` may answer for.
    #[track_caller]
    pub fn traffic_to(&self, from: &str, address: IpAddr, receivers: &[&str]) -> Traffic {
        let receivers: Vec<_> = receivers.iter().map(|name| self.node(name).netns).collect();
        Traffic::start(&self.node(from), address, &receivers, Traffic::FLOWS)
    }

    /// Starts the agents of `r0` and `r1` on `interface` alone, and sends both families over it.
    #[track_caller]
    pub fn assert_routes_over(&self, interface: &str) {
        let nodes = ["r0", "r1"].map(|name| self.node(name));
        for node in &nodes {
            node.configure(&format!("interfaces = ['{interface}']"));
            node.start();
        }
        nodes[0].await_route(nodes[1].ipv4(), &[interface]);
        nodes[1].await_route(nodes[0].ipv6(), &[interface]);
        assert_eq!(
            (self.traffic_v4("r0", "r1").finish().lost, self.traffic("r1", "r0").finish().lost),
            (0, 0)
        );
    }

    /// Starts recording the route and nexthop events of every node.
    pub fn monitor(&self) -> Monitor {
        Monitor::start(&self.nodes())
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let testbed = self.testbed.get_mut();
        // A test may have given an agent a small disk.
        testbed.agents.iter().for_each(|agent| _ = umount2(&agent.state_dir(), MntFlags::MNT_DETACH));
        let logs = testbed.topology.nodes.iter().zip(&testbed.agents);
        if thread::panicking() {
            for (node, agent) in logs.take(LOGS) {
                eprintln!("---- the log of {} ends with ----\n{}", node.name, agent.log_tail(LOG_LINES));
            }
        } else {
            for (node, agent) in logs {
                let log = agent.log_tail(usize::MAX);
                assert!(!log.contains("panicked at"), "{} has panicked:\n{log}", node.name);
            }
        }
    }
}
