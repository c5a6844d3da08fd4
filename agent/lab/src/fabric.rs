//! The namespaces, cables and addresses of a topology, with nothing running in them.

use std::{collections::BTreeSet, fmt::Write};

use anyhow::{Context, Result};

use super::{
    interrupt,
    netns::Netns,
    sysctl,
    topology::{End, Topology, loopback_v4, loopback_v6},
};

/// Duplicate address detection would keep every new link silent for a second or two.
const NO_DETECTION: [(&str, &str); 2] =
    [("ipv6/conf/all/accept_dad", "0"), ("ipv6/conf/default/accept_dad", "0")];

/// `ip` keeps a descriptor for each namespace that a batch names.
const LINKS_IN_A_BATCH: usize = 200;

/// One namespace for each node of a topology, joined by its links.
pub struct Fabric {
    nodes: Vec<Netns>,
    /// Holds the bridge of each shared segment.
    switch: Netns,
    last_index: u32,
}

impl Fabric {
    /// Builds `topology`, with every interface up.
    pub fn build(topology: &Topology) -> Result<Self> {
        let switch = Netns::new()?;
        switch.set(&[("ipv6/conf/default/disable_ipv6", "1")])?;
        let mut nodes = Vec::new();
        for (number, node) in topology.nodes.iter().enumerate() {
            interrupt::check()?;
            let netns = Netns::new()?;
            sysctl::apply_shipped(&netns)?;
            netns.set(&NO_DETECTION)?;
            let (v6, v4) = (loopback_v6(number), loopback_v4(number));
            let mut commands = format!(
                "link set dev lo up\naddress add {v6}/128 dev lo nodad\naddress add {v4}/32 dev lo\n"
            );
            // The node answers for its prefixes, except where an agent installs a route, whose metric wins.
            for prefix in &node.prefixes {
                writeln!(commands, "route replace local {prefix} dev lo table main metric {}", i32::MAX)?;
            }
            netns.ip_batch(&commands)?;
            nodes.push(netns);
        }
        // Far above the indexes that the kernel gives to interfaces that someone adds by hand.
        let mut fabric = Self { nodes, switch, last_index: 1000 };
        fabric.connect(topology, &Vec::from_iter(0..topology.links.len()))?;
        Ok(fabric)
    }

    /// The namespace of `node`.
    pub fn netns(&self, node: usize) -> &Netns {
        &self.nodes[node]
    }

    /// Creates `links`, which do not exist yet or any more, and brings them up.
    pub fn connect(&mut self, topology: &Topology, links: &[usize]) -> Result<()> {
        for batch in links.chunks(LINKS_IN_A_BATCH) {
            let mut commands = String::new();
            for &link in batch {
                self.write_link(&mut commands, link, &topology.links[link].ends)?;
            }
            self.switch
                .ip_batch(&commands)
                .context("cannot create links; has the kernel veth and bridge?")?;
        }
        let ends = || links.iter().flat_map(|&link| &topology.links[link].ends);
        for node in ends().map(|end| end.node).collect::<BTreeSet<_>>() {
            interrupt::check()?;
            let own = ends().filter(|end| end.node == node);
            let commands: String = own.map(|end| format!("link set dev {} up\n", end.interface)).collect();
            self.nodes[node].ip_batch(&commands)?;
        }
        Ok(())
    }

    fn write_link(&mut self, commands: &mut String, link: usize, ends: &[End]) -> Result<()> {
        if let [a, b] = ends {
            return Ok(writeln!(commands, "link add {} type veth peer {}", self.device(a), self.device(b))?);
        }
        let bridge = format!("lan{link}-{}", self.next_index());
        // With snooping and no querier, multicast would depend on when each node last reported its groups.
        writeln!(
            commands,
            "link add name {bridge} index {} up type bridge mcast_snooping 0",
            self.last_index
        )?;
        for end in ends {
            let (port, peer) = (self.next_index(), self.device(end));
            writeln!(commands, "link add name port{port} index {port} type veth peer {peer}")?;
            writeln!(commands, "link set dev port{port} master {bridge} up")?;
        }
        Ok(())
    }

    fn device(&mut self, end: &End) -> String {
        let mac = end.mac.map(|byte| format!("{byte:02x}")).join(":");
        let (index, netns) = (self.next_index(), self.nodes[end.node].path());
        format!("name {} index {index} address {mac} netns {}", end.interface, netns.display())
    }

    /// The kernel reports a veth's carrier up to a second late if its two ends have the same index.
    fn next_index(&mut self) -> u32 {
        self.last_index += 1;
        self.last_index
    }

    /// Sets an interface up or down. On a cable, the other end gains or loses its carrier.
    pub fn set(&self, end: &End, up: bool) -> Result<()> {
        let state = if up { "up" } else { "down" };
        self.nodes[end.node].ip(&["link", "set", "dev", &end.interface, state]).map(drop)
    }
}
