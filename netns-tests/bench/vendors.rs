//! BIRD 2, and FRR's zebra and ospf6d with the throttles on SPF and LSAs off.

use anyhow::Result;
use weft_lab::topology::Topology;
use weft_netns_tests::{Daemons, Node, control};

use crate::router::Router;

pub(crate) struct Bird {
    daemons: Daemons,
    config: String,
}

impl Bird {
    pub(crate) fn new(config: String) -> Self {
        Self { daemons: Daemons::default(), config }
    }
}

impl Router for Bird {
    fn start(&mut self, node: &Node) -> Result<()> {
        self.daemons.launch_bird(node, &self.config)
    }

    fn advertise(&self, node: &Node) -> Result<()> {
        control(node, "birdc", &["-s", "bird.ctl", "enable", "bulk"])
    }

    fn pids(&mut self, node: &Node) -> Result<Vec<u32>> {
        self.daemons.pids(node)
    }
}

const BFD: &str =
    "bfd\n profile fast\n  receive-interval 10\n  transmit-interval 10\n  detect-multiplier 3\n";

pub(crate) struct Frr {
    daemons: Daemons,
    config: String,
    bfd: bool,
}

impl Frr {
    pub(crate) fn set_up(topology: &Topology, node: &Node, bulk: &[String], bfd: bool) -> Result<Self> {
        let mut lines = vec![
            "router ospf6".into(),
            format!(" ospf6 router-id {}", node.ipv4()),
            " timers lsa min-arrival 0".into(),
            " timers throttle spf 0 10 1000".into(),
            "exit".into(),
            "interface lo\n ipv6 ospf6 passive\n ipv6 ospf6 area 0".into(),
        ];
        for (_, end) in topology.ends_of(node.index) {
            lines.push(format!("interface {}", end.interface));
            let cost = format!("cost {}", end.metric);
            let timers = ["hello-interval 1", "dead-interval 3", "retransmit-interval 1"];
            let settings = timers
                .into_iter()
                .chain(["network point-to-point", &cost, "area 0"])
                .chain(bfd.then_some("bfd profile fast"));
            lines.extend(settings.map(|setting| format!(" ipv6 ospf6 {setting}")));
        }
        node.netns.ip_batch(&String::from_iter(
            bulk.iter().map(|prefix| format!("route add blackhole {prefix}\n")),
        ))?;
        Ok(Self { daemons: Daemons::default(), config: lines.join("\n") + "\n", bfd })
    }
}

impl Router for Frr {
    fn start(&mut self, node: &Node) -> Result<()> {
        self.daemons.launch_frr(node, "zebra", "")?;
        if self.bfd {
            self.daemons.launch_frr(node, "bfdd", BFD)?;
        }
        self.daemons.launch_frr(node, "ospf6d", &self.config)
    }

    fn advertise(&self, node: &Node) -> Result<()> {
        let commands = "configure terminal\nrouter ospf6\nredistribute kernel";
        control(node, "vtysh", &["--vty_socket", ".", "--command", commands])
    }

    fn pids(&mut self, node: &Node) -> Result<Vec<u32>> {
        self.daemons.pids(node)
    }
}
