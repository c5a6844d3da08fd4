//! Standbys and echo probes.

use weft_core::{
    decision::StandbyKind::{self, LinkLfa, NodeLfa, PostConvergence, TiLfa},
    route::{Drain, PerFamily},
};
use weft_tests::{Plan, Trace, World, frozen, oracle};

use crate::{ensure, ms, secs};

const FAST: &str = "fib.fast_reroute = true";
const LABELS: &str = "segment_routing.enabled = true";
const PROBES: &str = "bfd.enabled = true";

fn weighted(count: usize, links: &[(usize, usize, u32)]) -> Plan {
    let mut plan = Plan::new(count, links.iter().map(|&(a, b, _)| (a, b)));
    for (link, &(.., metric)) in plan.links.iter_mut().zip(links) {
        link.ends.iter_mut().for_each(|end| end.1 = metric);
    }
    plan
}

/// The standby of r0 towards `node`, as its link and its kind. The kernel must have it too.
#[track_caller]
fn standby(world: &World, node: usize) -> Option<(u32, StandbyKind)> {
    let standby = world.node(0).decision().route(Plan::loopback(node)).unwrap().standby;
    let in_kernel = world.hosts[0].kernel.standbys().remove(&Plan::loopback(node));
    assert_eq!(
        in_kernel.map(|it| (it.ifindex, it.labels)),
        standby.clone().map(|it| (it.hop.ifindex, it.labels))
    );
    standby.map(|it| (it.hop.ifindex - 2, it.kind))
}

fn links_to(world: &World, from: usize, to: usize) -> Vec<u32> {
    let hops = world.hosts[from].kernel.routes().remove(&Plan::loopback(to));
    hops.into_iter().flatten().map(|hop| hop.ifindex - 2).collect()
}

/// r0 reaches r4 by r1. r2 is a cheap way to r1, and r3 a dear way to r4.
fn kite() -> Plan {
    weighted(5, &[(0, 1, 10), (0, 2, 10), (0, 3, 30), (1, 4, 10), (2, 1, 10), (3, 4, 15)]).with(FAST)
}

#[test]
fn an_alternate_that_avoids_the_next_node_beats_a_cheaper_one_and_drains_are_respected() {
    let mut world = World::converged(kite());
    assert_eq!((standby(&world, 4), standby(&world, 1)), (Some((2, NodeLfa)), Some((1, LinkLfa))));
    for (node, drain, expected) in [(3, Drain::Soft, (1, LinkLfa)), (2, Drain::Hard, (2, NodeLfa))] {
        world.intend(node, |intent| intent.drain = drain);
        world.converge();
        assert_eq!(standby(&world, 4), Some(expected));
    }
    world.intend(3, |intent| intent.drain = Drain::Hard);
    world.converge();
    assert_eq!(standby(&world, 4), None);
}

#[test]
fn a_ring_needs_labels_and_without_them_keeps_its_routes() {
    let world = World::converged(Plan::ring(6).with(FAST));
    assert_eq!(
        [1, 2, 3].map(|node| standby(&world, node)),
        [Some((5, PostConvergence)), Some((5, PostConvergence)), None]
    );
    assert_eq!(frozen::check(&world), Ok(0));

    let world = World::converged(Plan::ring(6).with(FAST).with(LABELS));
    assert_eq!(standby(&world, 1), Some((5, TiLfa)));
    assert_eq!(frozen::check(&world), Ok(24));
}

#[test]
fn a_repair_takes_an_adjacency_label_over_a_link_that_no_shortest_path_uses() {
    let world = World::converged(
        weighted(4, &[(0, 1, 10), (1, 2, 10), (2, 3, 1000), (3, 0, 10)]).with(FAST).with(LABELS),
    );
    assert!(matches!(world.hosts[0].kernel.standbys()[&Plan::loopback(1)].labels[..], [24_000..28_000]));
    assert_eq!(frozen::check(&world), Ok(12));
}

#[test]
fn next_hops_on_one_segment_share_its_fate() {
    let mut plan = Plan::new(5, [(0, 1), (1, 3), (2, 3), (0, 4), (4, 3)]).with(FAST);
    plan.links[0].ends.push((2, 10));
    plan.links[3].ends[0].1 = 15;
    let world = World::converged(plan);
    assert_eq!((links_to(&world, 0, 3), standby(&world, 3)), (vec![0, 0], Some((3, NodeLfa))));
}

#[test]
fn a_protected_flow_loses_nothing_from_the_failure_to_the_end_of_convergence() {
    // After the failure r0 is to use r2, which is slow and sends the traffic back until it has rerouted.
    let links = [(0, 1, 10), (0, 2, 10), (2, 3, 20), (3, 1, 10), (0, 4, 50), (4, 1, 10)];
    for plan in [weighted(5, &links), Plan::ring(6).with(LABELS)] {
        let mut world = World::converged(plan.with(FAST));
        for host in &mut world.hosts[1..] {
            host.fib_delay = ms(30);
        }
        world.read_kernels();
        world.set_carrier(0, false);
        let expected = oracle::Expected::new(&world);
        world.run_until(secs(5), |world| {
            frozen::delivers(world, 0, Plan::loopback(1)).unwrap();
            expected
                .check(world)
                .and(ensure(world.hosts[0].kernel.pushed_labels().is_empty(), "a repair is still in use"))
        });
    }
}

#[test]
fn no_standby_is_written_until_the_fabric_has_rerouted() {
    let mut world = World::converged(Plan::grid(3, 3).with(FAST));
    let before = Vec::from_iter(world.hosts.iter().map(|host| host.kernel.standbys()));
    world.set_carrier(0, false);
    world.run_for(ms(150));
    assert_eq!(oracle::Expected::new(&world).check(&world), Ok(()));
    let new_ones = |world: &World| {
        let now = world
            .hosts
            .iter()
            .zip(&before)
            .flat_map(|(host, old)| host.kernel.standbys().into_iter().map(move |it| (it, old)));
        now.filter(|((prefix, standby), old)| old.get(prefix) != Some(standby)).count()
    };
    assert_eq!(new_ones(&world), 0);
    world.run_for(secs(1));
    assert_ne!(new_ones(&world), 0);
}

#[test]
fn a_silent_failure_is_routed_round_within_35_ms_even_while_the_neighbour_restarts() {
    let mut plan = Plan::ring(4).with(FAST);
    plan.nodes[0].settings.push(PROBES.into());
    let mut world = World::converged(plan);
    world.terminate(1);
    let writes = world.writes();
    world.run_for(secs(5));
    assert_eq!((world.writes(), links_to(&world, 0, 2)), (writes, vec![0, 3]));
    world.wires[0].muted.insert(1);
    world.run_for(ms(35));
    assert_eq!(links_to(&world, 0, 2), [3]);
}

#[test]
fn a_link_that_comes_back_waits_and_the_end_without_probes_follows() {
    let mut plan = Plan::ring(3);
    plan.nodes[0].settings.push(PROBES.into());
    let mut world = World::converged(plan);
    world.wires[0].muted.insert(0);
    world.run_for(ms(40));
    world.wires[0].muted.clear();
    world.run_for(ms(400));
    assert_eq!((links_to(&world, 0, 1), links_to(&world, 1, 0)), (vec![2], vec![1]));
    world.run_for(ms(400));
    assert_eq!((links_to(&world, 0, 1), links_to(&world, 1, 0)), (vec![0], vec![0]));
}

#[test]
fn a_neighbour_that_returns_no_probe_stays_in_reach() {
    let off = PerFamily { v4: false, v6: false };
    let mut world = World::new(Plan::line(2).with(PROBES), 0);
    world.set_forwarding(1, off);
    world.start_all();
    world.converge();
    world.tracing = true;
    world.run_for(secs(10));
    assert!(!world.hosts[0].trace.iter().any(|(_, trace)| *trace == Trace::Write));

    world.set_forwarding(1, PerFamily { v4: true, v6: true });
    world.run_for(secs(1));
    world.set_forwarding(1, off);
    world.run_for(ms(50));
    assert_eq!(links_to(&world, 0, 1), [0; 0]);
    world.run_for(secs(6));
    assert_eq!(links_to(&world, 0, 1), [0]);
}
