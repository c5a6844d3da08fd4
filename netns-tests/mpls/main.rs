//! What the kernel of a build machine may lack: MPLS, tunnels and VRFs. `run`, beside this file, boots one that has them, and starts this program in it.
//!
//! Emulation is slow, so the tests of MPLS share one ring of six. Each but the last leaves it whole.

mod kernel;
mod links;
mod wide;

use std::{env, net::IpAddr, time::Instant};

use kernel::{Capture, adjacencies, await_labels, labels, push, sid};
use weft_netns_tests::{Lab, Signal, Traffic, wait_until};
use wide::a_label_route_is_capped_at_what_the_kernel_takes;

/// An emulated processor may take longer than the default hold time to start a process.
const SETTINGS: &str = "segment_routing.enabled = true\nfib.fast_reroute = true\nspark = { hold = '60s', graceful_restart = '120s' }";
/// Addresses of r3 that no agent advertises, so that only labels can deliver a packet to them.
const HIDDEN_V6: &str = "2001:db8:ffff::1";
const HIDDEN_V4: &str = "192.0.2.1";

macro_rules! named {
    ($($test:ident),*) => { [$((stringify!($test), $test as fn(&Lab))),*] };
}

fn main() {
    let only = env::args().nth(1).unwrap_or_default();
    let tests = named![
        a_node_sid_is_swapped_and_popped_before_its_owner,
        adjacency_labels_steer_a_packet_the_long_way,
        a_node_pops_its_own_sid_and_follows_the_next,
        labels_follow_a_link_failure_and_its_repair,
        a_repair_carries_both_families_while_every_agent_is_stopped,
        a_link_that_is_made_again_takes_labelled_packets,
        a_restart_changes_no_label_and_writes_nothing,
        a_label_route_is_capped_at_what_the_kernel_takes,
        a_node_that_stops_takes_its_labels_along
    ];
    let chosen: Vec<_> = tests.into_iter().filter(|(name, _)| name.contains(&only)).collect();
    let of_links: Vec<_> = links::TESTS.into_iter().filter(|(name, _)| name.contains(&only)).collect();
    assert!(chosen.len() + of_links.len() > 0, "no test's name holds {only:?}");
    for (name, test) in of_links {
        timed(name, test);
    }
    if chosen.is_empty() {
        return;
    }

    let lab = Lab::ring(6).config_all(SETTINGS).converged();
    for address in [HIDDEN_V6, HIDDEN_V4] {
        lab.node("r3").ip(&format!("route add local {address} dev lo"));
    }
    await_labels(&lab);
    for (name, test) in chosen {
        timed(name, || test(&lab));
    }
}

fn timed(name: &str, test: impl FnOnce()) {
    let began = Instant::now();
    test();
    println!("test {name} ... ok ({:.1?})", began.elapsed());
}

/// Starts traffic from `from` to a hidden address of r3, which leaves for the neighbour `via` under `stack`.
#[track_caller]
fn labelled(lab: &Lab, [from, via]: [&str; 2], stack: &[u64], address: &str) -> Traffic {
    let address: IpAddr = address.parse().unwrap();
    push(&lab.node(from), via, stack, address);
    Traffic::start(&lab.node(from), address, &[lab.node("r3").netns], 4)
}

/// Asserts that the traffic loses nothing, and reaches each node of the ring under exactly this stack.
#[track_caller]
fn assert_course(lab: &Lab, start: impl FnOnce() -> Traffic, stacks: [&[&[u64]]; 6]) {
    let captures: Vec<_> = lab.nodes().iter().map(Capture::start).collect();
    assert_eq!(start().finish().lost, 0);
    assert_eq!(captures.into_iter().map(Capture::stacks).collect::<Vec<_>>(), stacks);
}

fn a_node_sid_is_swapped_and_popped_before_its_owner(lab: &Lab) {
    let r3: &[u64] = &[sid(&lab.node("r3"))];
    for address in [HIDDEN_V6, HIDDEN_V4] {
        assert_course(lab, || labelled(lab, ["r0", "r1"], r3, address), [&[], &[r3], &[r3], &[], &[], &[]]);
    }
}

fn adjacency_labels_steer_a_packet_the_long_way(lab: &Lab) {
    let links = [["r1", "r0"], ["r0", "r5"], ["r5", "r4"], ["r4", "r3"]];
    let stack = links.map(|[near, far]| adjacencies(&lab.node(near))[far].label);
    let stacks: [&[&[u64]]; 6] = [&[&stack[1..]], &[&stack], &[], &[], &[&stack[3..]], &[&stack[2..]]];
    assert_course(lab, || labelled(lab, ["r2", "r1"], &stack, HIDDEN_V6), stacks);
}

fn a_node_pops_its_own_sid_and_follows_the_next(lab: &Lab) {
    let stack = ["r1", "r3"].map(|name| sid(&lab.node(name)));
    // r1 sees the packet twice, since its own label sends it round through loopback.
    let mut at_r1 = [&stack[..], &stack[1..]];
    at_r1.sort();
    let stacks: [&[&[u64]]; 6] = [&[], &at_r1, &[&stack[1..]], &[], &[], &[]];
    assert_course(lab, || labelled(lab, ["r0", "r1"], &stack, HIDDEN_V6), stacks);
}

fn labels_follow_a_link_failure_and_its_repair(lab: &Lab) {
    let (r0, r3) = (lab.node("r0"), sid(&lab.node("r3")));
    assert_eq!(labels(&r0)[&r3].len(), 2, "r3 is as far one way round as the other");

    lab.link_down("r2", "r3");
    await_labels(lab);
    assert_eq!(labels(&r0)[&r3], [(lab.interface("r0", "r5"), Some(r3))].into());
    let seen: &[&[u64]] = &[&[r3]];
    assert_course(lab, || labelled(lab, ["r2", "r1"], &[r3], HIDDEN_V6), [seen, seen, &[], &[], seen, seen]);

    lab.link_up("r2", "r3");
    await_labels(lab);
    assert_eq!(labels(&r0)[&r3].len(), 2);
}

fn a_repair_carries_both_families_while_every_agent_is_stopped(lab: &Lab) {
    lab.await_standbys();
    let route = &lab.node("r0").json(&format!("routes {}", lab.node("r1").ipv6()))[0];
    assert_eq!(route["standby"]["kind"], "ti-lfa");
    // r5 and r4 still route to r1 by way of r0, or may, so the label takes the packets as far as r3.
    let r3: &[u64] = &[sid(&lab.node("r3"))];
    lab.nodes().iter().for_each(|node| node.signal(Signal::SIGSTOP));
    lab.link_down("r0", "r1");
    let stacks: [&[&[u64]]; 6] = [&[], &[], &[], &[], &[r3], &[r3]];
    assert_course(lab, || lab.traffic("r0", "r1"), stacks);
    assert_course(lab, || lab.traffic_v4("r0", "r1"), stacks);
    lab.nodes().iter().for_each(|node| node.signal(Signal::SIGCONT));
    lab.link_up("r0", "r1");
    await_labels(lab);
}

fn a_link_that_is_made_again_takes_labelled_packets(lab: &Lab) {
    lab.replace_link("r1", "r2");
    await_labels(lab);
    assert_eq!(labelled(lab, ["r0", "r1"], &[sid(&lab.node("r3"))], HIDDEN_V6).finish().lost, 0);
}

fn a_restart_changes_no_label_and_writes_nothing(lab: &Lab) {
    let (r1, r2) = (lab.node("r1"), lab.node("r2"));
    lab.await_standbys();
    let tables = || lab.nodes().iter().map(labels).collect::<Vec<_>>();
    let (before, monitor) = (tables(), lab.monitor());
    let traffic = labelled(lab, ["r0", "r1"], &[sid(&lab.node("r3"))], HIDDEN_V6);
    for (node, signal) in [(&r1, Signal::SIGTERM), (&r2, Signal::SIGKILL)] {
        node.restart(signal);
        assert_eq!(node.metric("fib_writes_total"), 0.0, "{} has written to its kernel", node.name);
    }
    assert_eq!(traffic.finish().lost, 0);
    await_labels(lab);
    assert_eq!(tables(), before);

    // This one route shows that the monitors hear of label routes at all.
    r1.ip("-family mpls route add 99 dev lo");
    let events: Vec<_> = monitor.finish().into_iter().filter(|event| !event.contains(HIDDEN_V6)).collect();
    assert!(matches!(&events[..], [only] if only.starts_with("r1: 99 ")), "{events:#?}");
    r1.ip("-family mpls route delete 99");
}

fn a_node_that_stops_takes_its_labels_along(lab: &Lab) {
    let r4 = lab.node("r4");
    let gone = sid(&r4);
    r4.end(Signal::SIGINT);
    assert_eq!(labels(&r4), [].into());
    wait_until("r3 to drop its adjacency", || !adjacencies(&lab.node("r3")).contains_key("r4"));
    await_labels(lab);
    assert!(lab.nodes().iter().all(|node| !labels(node).contains_key(&gone)));
}
