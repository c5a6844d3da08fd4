//! Learnt routes, leases, hosts, and links with the wrong MTU.

use weft_core::{
    features::Features,
    route::{Attributes, Drain, PrefixTable},
};
use weft_proto::Prefix;
use weft_tests::{Plan, World};

use weft_core::route::PerFamily;

use crate::{kvstore::get, ms, secs};

fn service() -> Prefix {
    "fd09::/48".parse().unwrap()
}

fn links(world: &World, from: usize, prefix: Prefix) -> Vec<u32> {
    world.hosts[from]
        .kernel
        .routes()
        .remove(&prefix)
        .into_iter()
        .flatten()
        .map(|hop| hop.ifindex - 2)
        .collect()
}

#[test]
fn a_native_route_beats_a_learnt_one_even_drained_in_another_area_and_against_a_policy() {
    let mut plan = Plan::line(4).in_areas(&[0, 0, 1]);
    plan.nodes[0].tables = "[[learn]]\nprotocols = ['bgp']\npolicy = 'p'\n[[policy]]\nname = 'p'\nrule = [{ path_preference = 900 }]".into();
    plan.nodes[3].prefixes.push(service());
    let mut world = World::converged(plan);
    world.set_learnt(0, vec![service()]);
    world.intend(3, |intent| intent.drain = Drain::Hard);
    world.run_for(secs(1));
    assert_eq!([0, 1, 2].map(|node| links(&world, node, service())), [[0], [1], [2]]);
    world.stop(3);
    world.run_for(secs(3));
    assert_eq!([0, 1, 2].map(|node| links(&world, node, service())), [vec![], vec![0], vec![1]]);
}

#[test]
fn a_lease_is_renewed_without_a_flood_and_ends_on_time_across_a_restart() {
    let mut world = World::converged(Plan::line(2));
    let renew = |world: &mut World| {
        let (table, until) = (PrefixTable::uniform([service()], Attributes::default()), world.now + secs(2));
        world.intend(0, |intent| intent.leases.grant("check", &table, until));
        world.run_for(secs(1));
        world.floods
    };
    assert_eq!(renew(&mut world), renew(&mut world));
    world.kill(0);
    world.start(0);
    world.run_for(ms(990));
    assert_eq!(links(&world, 1, service()), [0]);
    world.run_for(ms(20));
    assert_eq!(links(&world, 1, service()), [0; 0]);
}

#[test]
fn a_host_is_a_full_advertiser_and_is_crossed_only_beside_an_older_node() {
    for has_older_node in [false, true] {
        let mut plan = Plan::ring(5);
        plan.nodes[1].is_host = true;
        [1, 4].into_iter().for_each(|node| plan.nodes[node].prefixes.push(service()));
        let mut world = World::new(plan, 0);
        if has_older_node {
            world.hosts[3].features = Features::default();
        }
        world.start_all();
        world.converge();
        assert_eq!((links(&world, 0, service()), links(&world, 0, Plan::loopback(2))), (vec![0, 4], vec![4]));
        world.set_carrier(4, false);
        world.run_for(secs(1));
        assert_eq!(links(&world, 0, Plan::loopback(2)), Vec::from_iter(has_older_node.then_some(0)));
    }
}

#[test]
fn a_link_that_loses_large_packets_is_a_last_resort_until_it_is_mended() {
    let mut world = World::new(Plan::new(2, [(0, 1), (0, 1)]), 0);
    for (node, link) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        world.edit_interface(node, link, |interface| interface.mtu = 1500);
    }
    world.start_all();
    world.converge();
    let ways = |world: &World| [links(world, 0, Plan::loopback(1)), links(world, 1, Plan::loopback(0))];
    world.wires[1].loses_large = true;
    world.run_for(secs(10));
    assert_eq!(ways(&world), [[0], [0]]);
    world.wires[1].loses_large = false;
    world.run_for(secs(10));
    assert_eq!(ways(&world), [[0, 1], [0, 1]]);

    world.edit_interface(0, 0, |interface| interface.mtu = 9000);
    world.run_for(ms(100));
    assert_eq!(ways(&world), [[1], [1]]);
    world.set_carrier(1, false);
    world.run_for(ms(100));
    assert_eq!(ways(&world), [[0], [0]]);
}

#[test]
fn a_link_that_is_a_last_resort_stays_one_through_a_restart_of_either_end() {
    let lose_large: fn(&mut World) = |world| world.wires[0].loses_large = true;
    let stop_forwarding: fn(&mut World) = |world| world.set_forwarding(1, PerFamily { v4: false, v6: false });
    for fault in [lose_large, stop_forwarding] {
        let plan = Plan::new(3, [(0, 1), (0, 1), (1, 2), (2, 0)]);
        let mut world = World::new(plan.with("bfd = { enabled = true, interval = '250ms' }"), 0);
        [0, 1].into_iter().for_each(|node| world.edit_interface(node, 0, |interface| interface.mtu = 1500));
        world.start_all();
        world.converge();
        world.run_for(secs(2));
        fault(&mut world);
        world.run_for(secs(20));
        let (writes, key) = (world.writes(), get(&world, 2, "adj:r0").unwrap().value);
        for node in [0, 1] {
            world.terminate(node);
            world.run_for(ms(50));
            world.start(node);
            world.run_for(secs(20));
        }
        assert_eq!((world.writes(), get(&world, 2, "adj:r0").unwrap().value), (writes, key));
    }
}

#[test]
fn a_host_keeps_the_traffic_of_a_neighbour_that_cannot_reach_the_better_advertiser() {
    let mut plan = Plan::ring(3);
    plan.nodes[1].is_host = true;
    [1, 2].into_iter().for_each(|node| plan.nodes[node].prefixes.push(service()));
    plan.nodes[2].tables = "[[policy]]\nname = 'first'\nrule = [{ path_preference = 200 }]".into();
    plan.nodes[2].area_settings.push((0, "export = 'first'".into()));
    let mut world = World::new(plan, 0);
    world.start_all();
    world.run_for(secs(2));
    assert_eq!([0, 1].map(|node| links(&world, node, service())), [[2], [1]]);
    world.set_carrier(2, false);
    world.run_for(secs(5));
    assert_eq!([0, 1].map(|node| links(&world, node, service())), [vec![0], vec![]]);
}

#[test]
fn a_link_that_reorders_packets_is_not_taken_to_lose_large_ones() {
    let mut world = World::new(Plan::new(2, [(0, 1), (0, 1)]), 0);
    [0, 1].into_iter().for_each(|node| world.edit_interface(node, 0, |interface| interface.mtu = 1500));
    world.wires[0].jitter = ms(5);
    world.start_all();
    world.converge();
    let writes = world.writes();
    world.run_for(secs(300));
    assert_eq!(world.writes(), writes);
}
