//! WireGuard, GRE, a VLAN, a bond and VRFs.

use std::{fs, process::Command};

use weft_lab::table;
use weft_netns_tests::{Lab, Node, Process, Signal, wait_until};

pub(crate) const TESTS: [(&str, fn()); 5] = [
    ("link_wireguard_needs_no_extra_step", wireguard),
    ("link_gre", gre),
    ("link_vlan", vlan),
    ("link_bond_outlasts_a_member", bond),
    ("link_vrfs_run_side_by_side", vrfs),
];

/// An emulated processor may take longer than the default hold time to start a process.
const PATIENT: &str = "spark.hold = '60s'";

/// Two nodes, each of which is given to `prepare` with the last numbers of its own address and the other's.
fn pair(links: usize, prepare: impl Fn(&Node, u8, u8)) -> Lab {
    let lab = Lab::links(&vec!["r0 r1"; links]).config_all(PATIENT).build();
    for (node, [own, other]) in lab.nodes().iter().zip([[1, 2], [2, 1]]) {
        prepare(node, own, other);
    }
    lab
}

fn wireguard() {
    let wg = |node: &Node, arguments: &str, input: &str| {
        node.netns.iproute2("wg", &Vec::from_iter(arguments.split(' ')), input).unwrap()
    };
    let private = |number: u8| format!("{}{}=", ["A", "B", "C"][usize::from(number)].repeat(42), "E");
    let lab = pair(1, |node, own, other| {
        node.ip(&format!("address add 192.0.2.{own}/30 dev eth0"));
        node.ip("link add wg0 up type wireguard");
        let (key, peer) = (node.write("wg.key", private(own)), wg(node, "pubkey", &private(other)));
        let peer = format!("peer {} endpoint 192.0.2.{other}:51820 allowed-ips 0.0.0.0/0,::/0", peer.trim());
        wg(node, &format!("set wg0 listen-port 51820 private-key {} {peer}", key.display()), "");
    });
    lab.assert_routes_over("wg0");
    lab.node("r1").cli("prefix advertise 192.0.2.2/32");
    lab.node("r0").await_finding("the packets of the tunnel wg0 into that tunnel");
}

fn gre() {
    let lab = pair(1, |node, own, other| {
        node.ip(&format!("address add 192.0.2.{own}/30 dev eth0"));
        node.ip(&format!("link add gre1 up type gre local 192.0.2.{own} remote 192.0.2.{other} ttl 64"));
    });
    lab.assert_routes_over("gre1");
}

fn vlan() {
    pair(1, |node, _, _| _ = node.ip("link add eth0.100 link eth0 up type vlan id 100"))
        .assert_routes_over("eth0.100");
}

fn bond() {
    let lab = pair(2, |node, _, _| {
        let commands =
            "link add bond1 type bond mode balance-xor miimon 100\nlink set eth0 down\nlink set eth1 down
            link set eth0 master bond1\nlink set eth1 master bond1\nlink set bond1 up\n";
        node.netns.ip_batch(commands).unwrap();
    });
    lab.assert_routes_over("bond1");
    let traffic = lab.traffic("r0", "r1");
    lab.node("r0").ip("link set eth0 down");
    traffic.flow(200);
    assert_eq!(lab.node("r0").adjacencies_lost(), 0);
}

const VRFS: [(&str, u32, &str); 2] = [("red", 10, "eth1"), ("blue", 20, "eth2")];

/// The config differs from the node's own only in what two agents on one host cannot share.
fn start_in(node: &Node, vrf: &str) -> Process {
    let mut config: toml::Table = fs::read_to_string(node.agent.config_file()).unwrap().parse().unwrap();
    let settings =
        format!("vrf = '{vrf}'\ninterfaces = ['eth*']\nsocket = '{vrf}.sock'\nstate_dir = '{vrf}'");
    config.extend(settings.parse::<toml::Table>().unwrap());
    let mut command = Command::new(&node.agent.binary);
    command.args(["run", "--config"]).arg(node.write(&format!("{vrf}.toml"), config.to_string()));
    Process::spawn(command, &node.netns, &node.agent.log_file()).unwrap()
}

fn vrfs() {
    let lab = pair(3, |node, own, _| {
        for (vrf, table, link) in VRFS {
            node.ip(&format!("link add {vrf} up type vrf table {table}"));
            node.ip(&format!("link set {link} master {vrf}"));
            node.ip(&format!("address add 10.{table}.0.{own}/32 dev {vrf}"));
        }
    });
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    for node in [&r0, &r1] {
        node.configure("interfaces = ['eth1']");
        node.start();
    }
    wait_until("the VRF to be named", || {
        String::from_utf8_lossy(&r0.run("doctor").stdout).contains("the link is in the VRF red")
    });
    [&r0, &r1].into_iter().for_each(|node| _ = node.end(Signal::SIGINT));

    let mut agents =
        Vec::from_iter(VRFS.iter().flat_map(|(vrf, ..)| [start_in(&r0, vrf), start_in(&r1, vrf)]));
    lab.assert_routes_over("eth0");
    let routes = |table| {
        Vec::from_iter(
            table::read(&r0.netns, table, 99)
                .unwrap()
                .into_iter()
                .map(|(prefix, hops)| format!("{prefix} {}", hops.first().unwrap().interface)),
        )
    };
    for (vrf, table, link) in VRFS {
        wait_until("the VRF's route", || routes(table) == [format!("10.{table}.0.2/32 {link}")]);
        let mut ping = Command::new("/bin/busybox");
        ping.args(["ping", "-c", "1", "-w", "30", "-I", vrf, &format!("10.{table}.0.2")]);
        wait_until("a reply", || r0.netns.run(|| ping.output()).unwrap().unwrap().status.success());
    }

    // Each agent takes its own routes along, and no other's.
    let main = r0.table();
    agents[0].signal(Signal::SIGINT);
    wait_until("the agent of red to end", || agents[0].exit_status().is_some());
    assert_eq!((routes(10).len(), routes(20).len(), r0.table()), (0, 1, main));
    assert_eq!(r0.json("status")["warnings"][0], serde_json::Value::Null);
    r0.end(Signal::SIGINT);
    assert_eq!(routes(20).len(), 1);

    let mut misspelt = start_in(&r0, "bleu");
    wait_until("the refusal", || misspelt.exit_status().is_some());
    assert!(r0.log().contains("there is no VRF `bleu`; did you mean `blue`?"));
}
