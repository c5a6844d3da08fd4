//! A link or a node carries transit only once it can, and planned changes wait for slow nodes and for nothing else.

use weft_core::{
    node::TransitFault,
    route::{Drain, Family, PerFamily},
};
use weft_proto::Metric;
use weft_tests::{Plan, World, oracle};

use crate::{
    areas::{links, prefix},
    ensure,
    initialization::advertise,
    ms, secs,
};

/// A ring in which r0 reaches r3 over r4 by link 4, and else over r1 and r2 by link 0.
fn ring_with_a_short_cut() -> Plan {
    Plan::ring(5)
}

fn way(world: &World) -> Vec<u32> {
    links(world, 0, Plan::loopback(3))
}

#[test]
fn links_that_come_after_the_start_carry_transit_only_once_the_kernel_is_ready() {
    let mut world = World::new(ring_with_a_short_cut(), 0);
    [3, 4].into_iter().for_each(|link| world.set_carrier(link, false));
    world.start_all();
    world.converge();
    assert!(world.node(4).is_initialized());
    world.hosts[4].hang = secs(3);
    world.protect_flows(&[4]);
    [3, 4].into_iter().for_each(|link| world.set_carrier(link, true));
    world.run_for(ms(2900));
    assert_eq!(way(&world), [0]);
    world.converge();
    assert_eq!(way(&world), [4]);
}

#[test]
fn a_partition_that_heals_takes_no_traffic_from_a_path_that_works() {
    // r4 and r5 are cut off together, so each has had a neighbour and routes all along.
    let mut world = World::converged(Plan::new(6, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (4, 5)]));
    [3, 4].into_iter().for_each(|link| world.set_carrier(link, false));
    world.converge();
    world.hosts[4].hang = secs(3);
    world.protect_flows(&[]);
    [3, 4].into_iter().for_each(|link| world.set_carrier(link, true));
    world.converge();
    assert_eq!(way(&world), [4]);
}

#[test]
fn a_node_that_does_not_forward_is_reachable_and_the_last_resort() {
    let mut world = World::converged(ring_with_a_short_cut());
    world.set_forwarding(4, PerFamily { v4: false, v6: true });
    world.run_for(secs(1));
    assert_eq!((way(&world), links(&world, 0, Plan::loopback(4))), (vec![0], vec![4]));
    assert_eq!(world.node(4).status(world.now).transit_fault, Some(TransitFault::ForwardingOff(Family::V4)));
    world.set_carrier(1, false);
    world.run_for(secs(1));
    assert_eq!(way(&world), [4]);
    world.set_carrier(1, true);
    world.set_forwarding(4, PerFamily { v4: true, v6: true });
    world.converge();
    assert_eq!(world.node(4).status(world.now).transit_fault, None);
}

#[test]
fn forwarding_does_not_matter_for_a_family_that_nobody_routes() {
    let mut plan = ring_with_a_short_cut();
    plan.nodes.iter_mut().for_each(|node| node.prefixes.retain(|prefix| prefix.address().is_ipv4()));
    let mut world = World::converged(plan);
    world.set_forwarding(4, PerFamily { v4: true, v6: false });
    world.run_for(secs(1));
    assert_eq!(way(&world), [4]);
}

#[test]
fn a_kernel_that_refuses_all_its_routes_gets_no_transit_until_it_takes_one() {
    let mut world = World::new(ring_with_a_short_cut(), 0);
    [1, 3].into_iter().for_each(|node| world.hosts[4].kernel.refuse(Plan::loopback(node), true));
    world.start_all();
    world.run_for(secs(2));
    assert_eq!((way(&world), links(&world, 0, Plan::loopback(4))), (vec![0], vec![4]));
    assert_eq!(world.node(4).status(world.now).transit_fault, Some(TransitFault::RoutesRefused(Family::V4)));
    [1, 3].into_iter().for_each(|node| world.hosts[4].kernel.refuse(Plan::loopback(node), false));
    world.converge();
}

#[test]
fn a_drain_waits_for_a_node_that_is_slower_than_many_steps() {
    for slow in 0..8 {
        let mut world = World::converged(Plan::ring(8));
        world.hosts[slow].fib_delay = ms(400);
        world.protect_flows(&[]);
        for drain in [Drain::Hard, Drain::None] {
            world.intend(1, |intent| intent.drain = drain);
            world.converge();
        }
    }
}

#[test]
fn unrelated_changes_do_not_postpone_a_drain() {
    let plan = Plan::new(9, (0..8).map(|node| (node, (node + 1) % 8)).chain([(4, 8)]));
    // A kernel that hangs leaves the nodes before it to their timers.
    for hang in [secs(0), secs(10)] {
        let mut world = World::converged(plan.clone().with("decision.ordered_step = '200ms'"));
        world.hosts[7].fib_delay = hang;
        world.intend(1, |intent| intent.drain = Drain::Hard);
        for metric in [20, 30].repeat(25) {
            world.intend(8, |intent| {
                intent.links.entry("eth8".into()).or_default().metric = Some(Metric::saturating(metric));
            });
            world.run_for(ms(100));
        }
        assert_eq!(links(&world, 0, Plan::loopback(2)), [7]);
    }
}

#[test]
fn the_store_leaves_a_drained_link_and_one_that_loses_large_packets() {
    let mut world = World::converged(Plan::new(2, [(0, 1), (0, 1)]));
    let carriers = |world: &World| [world.store_link(0, 1).unwrap(), world.store_link(1, 0).unwrap()];
    let sick = carriers(&world)[0];
    world.intend(1, |intent| intent.links.entry(format!("eth{sick}")).or_default().drain = Drain::Hard);
    world.run_for(secs(1));
    assert_eq!(carriers(&world), [1 - sick; 2]);
    world.intend(1, |intent| intent.links.clear());
    world.converge();

    let sick = carriers(&world)[0];
    world.wires[sick].loses_large = true;
    advertise(
        &mut world,
        0,
        &Vec::from_iter((0..1000).map(|number| prefix(&format!("fd02:{number:x}::/48")))),
    );
    let expected = oracle::Expected::new(&world);
    world.run_until(secs(1), |world| expected.check(world));
    world.run_until(secs(1), |world| {
        ensure(!world.wires[carriers(world)[0]].loses_large, "still on the sick link")
    });
}
