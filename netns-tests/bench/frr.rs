//! FRR's zebra and ospf6d, with the throttles on SPF and LSAs off.

use std::{
    fs, os::unix::process::CommandExt, path::Path, process::Command, sync::Once, thread, time::Duration,
};

use anyhow::{Context, Result};
use nix::{
    mount::{MsFlags, mount},
    unistd::Group,
};
use weft_lab::topology::Topology;
use weft_netns_tests::Node;

use crate::{
    daemon::{self, Daemons},
    router::Router,
};

const PROGRAMS: &str = "/usr/lib/frr";
const GROUP: &str = "frrvty";
/// Each daemon makes a directory here, and a killed one leaves it.
const CRASH_LOGS: &str = "/var/tmp/frr";

pub(crate) struct Frr {
    daemons: Daemons,
    group: u32,
    bfd: bool,
}

impl Frr {
    pub(crate) fn set_up(topology: &Topology, node: &Node, bulk: &[String], bfd: bool) -> Result<Self> {
        let group = Group::from_name(GROUP)?.context("FRR is not installed; it comes in the package frr")?;
        static HIDE_CRASH_LOGS: Once = Once::new();
        HIDE_CRASH_LOGS.call_once(|| {
            // Only this process and its children see the mount, and FRR runs without it too.
            _ = fs::create_dir_all(CRASH_LOGS);
            _ = mount(Some("frr"), CRASH_LOGS, Some("tmpfs"), MsFlags::empty(), None::<&str>);
        });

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
        node.write("ospf6d.conf", lines.join("\n") + "\n");
        node.write("zebra.conf", "");
        node.write(
            "bfdd.conf",
            "bfd\n profile fast\n  receive-interval 10\n  transmit-interval 10\n  detect-multiplier 3\n",
        );
        node.netns.ip_batch(&String::from_iter(
            bulk.iter().map(|prefix| format!("route add blackhole {prefix}\n")),
        ))?;
        Ok(Self { daemons: Daemons::default(), group: group.gid.as_raw(), bfd })
    }

    fn launch(&mut self, node: &Node, name: &str) -> Result<()> {
        let directory = &node.agent.directory;
        let mut command = Command::new(Path::new(PROGRAMS).join(name));
        // A daemon that changed its own user or group would no longer die with this process.
        command.gid(self.group).args([
            "--user",
            "root",
            "--group",
            GROUP,
            "--vty_port",
            "0",
            "--log",
            "stdout",
        ]);
        command.arg("--config_file").arg(directory.join(format!("{name}.conf")));
        command.arg("--pid_file").arg(directory.join(format!("{name}.pid")));
        command.arg("--socket").arg(directory.join("zserv")).arg("--vty_socket").arg(directory);
        if name == "bfdd" {
            command.arg("--bfdctl").arg(directory.join("bfdd.ctl"));
        }
        self.daemons.launch(node, command).context("FRR runs only as root")
    }
}

impl Router for Frr {
    fn start(&mut self, node: &Node) -> Result<()> {
        self.launch(node, "zebra")?;
        // An ospf6d that finds no zebra waits a second before it tries again.
        while !node.agent.directory.join("zserv").exists() {
            self.daemons.pids(node)?;
            thread::sleep(Duration::from_millis(1));
        }
        if self.bfd {
            self.launch(node, "bfdd")?;
        }
        self.launch(node, "ospf6d")
    }

    fn advertise(&self, node: &Node) -> Result<()> {
        let commands = "configure terminal\nrouter ospf6\nredistribute kernel";
        daemon::control(node, "vtysh", &["--vty_socket", ".", "--command", commands])
    }

    fn pids(&mut self, node: &Node) -> Result<Vec<u32>> {
        self.daemons.pids(node)
    }
}
