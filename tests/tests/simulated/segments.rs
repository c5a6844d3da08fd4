//! The allocation of node SIDs, and the label routes.

use std::collections::BTreeSet;

use weft_tests::{Plan, World, oracle::Expected};

use crate::{ensure, secs};

fn labelled(plan: Plan, labels: u32) -> Plan {
    plan.with(&format!("segment_routing = {{ enabled = true, node_labels = [100, {}] }}", 99 + labels))
}

fn sids(world: &World) -> Vec<Option<u32>> {
    (0..world.hosts.len())
        .map(|node| world.hosts[node].is_running().then(|| world.node(node).sid())?)
        .collect()
}

fn settle(world: &mut World) {
    world.run_for(secs(4));
    let expected = Expected::new(world);
    assert_eq!(expected.check_labels(world), Ok(()));
}

#[test]
fn two_hundred_nodes_that_start_at_once_get_distinct_sids_and_a_restart_changes_none() {
    let tree = Plan::new(200, (1..200).map(|node| ((node - 1) / 6, node)));
    let mut world = World::converged(labelled(tree, 256));
    settle(&mut world);
    let before = sids(&world);
    assert_eq!(before.iter().flatten().collect::<BTreeSet<_>>().len(), 200);
    let writes = world.writes();
    (0..200).for_each(|node| world.terminate(node));
    world.start_all();
    world.converge();
    assert_eq!((sids(&world), world.writes()), (before, writes));
}

#[test]
fn a_sid_outlasts_a_reboot_and_a_lost_disk() {
    let mut world = World::converged(labelled(Plan::ring(4), 1000));
    let before = sids(&world);
    world.reboot(1);
    world.hosts[1].checkpoint = None;
    world.start(1);
    settle(&mut world);
    assert_eq!(sids(&world), before);
}

#[test]
fn a_newcomer_takes_no_sid_in_use_and_an_exhausted_range_leaves_it_routing() {
    for seed in 0..20 {
        let mut world = World::new(labelled(Plan::line(5), 4), seed);
        (2..5).for_each(|node| world.start(node));
        settle(&mut world);
        let before = sids(&world);
        // It starts alone, and so picks blindly.
        world.set_carrier(1, false);
        world.start(1);
        world.run_for(secs(10));
        world.set_carrier(1, true);
        settle(&mut world);
        world.start(0);
        world.converge();
        let after = sids(&world);
        assert_eq!((after[0], after[1].is_some(), &after[2..]), (None, true, &before[2..]));
    }
}

#[test]
fn collisions_are_settled_when_a_partition_heals() {
    let mut world = World::new(labelled(Plan::line(8), 8), 0);
    world.set_carrier(3, false);
    world.start_all();
    settle(&mut world);
    let distinct = |world: &World| sids(world).into_iter().flatten().collect::<BTreeSet<_>>().len();
    assert!(distinct(&world) < 8);
    world.set_carrier(3, true);
    world.run_until(secs(1), |world| ensure(distinct(world) == 8, "a collision remains"));
    settle(&mut world);
}

#[test]
fn the_areas_of_a_border_share_no_sid() {
    let mut world = World::converged(labelled(Plan::line(7).in_areas(&[0, 0, 0, 1, 1, 1]), 8));
    settle(&mut world);
    assert_eq!(sids(&world).into_iter().flatten().collect::<BTreeSet<_>>().len(), 7);
}
