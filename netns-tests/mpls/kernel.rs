//! A node's label routes, what they should be, and the labels that arrive on its links.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::Read,
    net::IpAddr,
};

use serde_json::Value;
use socket2::{Domain, Socket, Type};
use weft_netns_tests::{Lab, Node, wait_for};

/// For each incoming label, the interfaces that it leaves by, each with the new label or `None` for a pop.
pub(crate) type Labels = BTreeMap<u64, BTreeSet<(String, Option<u64>)>>;

/// It costs an emulated processor far less than starting the command line does.
fn ask(node: &Node, path: &str) -> Value {
    node.http("GET", path, "").json()
}

pub(crate) fn sid(node: &Node) -> u64 {
    ask(node, "/v1/status")["sid"].as_u64().expect("the node has no SID")
}

/// An established neighbour, as a node's agent tells of it.
pub(crate) struct Adjacency {
    pub(crate) label: u64,
    pub(crate) interface: String,
    pub(crate) address: String,
}

/// By the neighbour's name.
pub(crate) fn adjacencies(node: &Node) -> BTreeMap<String, Adjacency> {
    let neighbors = ask(node, "/v1/neighbors");
    let established = neighbors.as_array().unwrap().iter().filter(|it| it["state"] == "ESTABLISHED");
    let adjacency = |it: &Value| {
        let text = |field: &str| it[field].as_str().unwrap().to_owned();
        let label = it["label"].as_u64().expect("the adjacency has no label");
        (text("node"), Adjacency { label, interface: text("interface"), address: text("address") })
    };
    established.map(adjacency).collect()
}

/// All the label routes of the node's kernel.
pub(crate) fn labels(node: &Node) -> Labels {
    let number = |text: &Value| text.as_str().map(|text| text.parse().unwrap());
    let hop = |hop: &Value| (hop["dev"].as_str().unwrap().to_owned(), number(&hop["to"]));
    let route = |route: &Value| {
        let hops = route["nexthops"].as_array().map_or(std::slice::from_ref(route), Vec::as_slice);
        (number(&route["dst"]).unwrap(), hops.iter().map(hop).collect())
    };
    node.ip_json("-family mpls route show").iter().map(route).collect()
}

/// A SID follows the IP route to its owner, which the lab's oracle has judged, and the last hop pops it.
fn expected(lab: &Lab, node: &Node, sids: &[(Node, u64)]) -> Labels {
    let (table, adjacent) = (node.table(), adjacencies(node));
    let mut labels = Labels::new();
    for (owner, sid) in sids {
        if owner.name == node.name {
            labels.insert(*sid, [("lo".into(), None)].into());
        }
        for hop in table.get(&owner.ipv6().to_string().parse().unwrap()).into_iter().flatten() {
            let last =
                adjacent.contains_key(&owner.name) && lab.interface(&node.name, &owner.name) == hop.interface;
            labels.entry(*sid).or_default().insert((hop.interface.clone(), (!last).then_some(*sid)));
        }
    }
    labels.extend(adjacent.into_values().map(|it| (it.label, [(it.interface, None)].into())));
    labels
}

/// Waits until the kernel of every running agent has exactly the right IP routes and label routes.
#[track_caller]
pub(crate) fn await_labels(lab: &Lab) {
    lab.await_routes();
    let absent = lab.faults().absent.clone();
    let running = lab.nodes().into_iter().filter(|node| !absent.contains(&node.index));
    let sids: Vec<_> = running.map(|node| (node.clone(), sid(&node))).collect();
    assert_eq!(sids.iter().map(|(_, sid)| sid).collect::<BTreeSet<_>>().len(), sids.len(), "SIDs collide");
    for (node, _) in &sids {
        wait_for(&format!("the label routes of {}", node.name), || {
            let (found, wanted) = (labels(node), expected(lab, node, &sids));
            if found == wanted { Ok(()) } else { Err(format!("it has {found:?}, and not {wanted:?}")) }
        });
    }
}

/// Has `from` push `stack` on packets for `address`, and send them to its neighbour `via`.
pub(crate) fn push(from: &Node, via: &str, stack: &[u64], address: IpAddr) {
    let Adjacency { interface, address: gateway, .. } = &adjacencies(from)[via];
    let stack = stack.iter().map(u64::to_string).collect::<Vec<_>>().join("/");
    from.ip(&format!("route replace {address} encap mpls {stack} via inet6 {gateway} dev {interface}"));
}

/// Captures the labelled packets that arrive at a node.
pub(crate) struct Capture(Socket);

impl Capture {
    pub(crate) fn start(node: &Node) -> Self {
        let mpls = i32::from((libc::ETH_P_MPLS_UC as u16).to_be());
        let open = || Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(mpls.into()));
        Self(node.netns.run(open).unwrap().unwrap())
    }

    /// The distinct label stacks among the packets that the socket has had room for.
    pub(crate) fn stacks(mut self) -> Vec<Vec<u64>> {
        let (mut stacks, mut packet) = (BTreeSet::new(), [0; 64]);
        while let Ok(length) = self.0.read(&mut packet) {
            let entries = packet[..length].as_chunks().0.iter().map(|entry| u32::from_be_bytes(*entry));
            let bottom = entries.clone().position(|entry| entry & 0x100 != 0).expect("the stack has no end");
            stacks.insert(entries.take(bottom + 1).map(|entry| u64::from(entry >> 12)).collect());
        }
        stacks.into_iter().collect()
    }
}
