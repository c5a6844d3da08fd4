//! Areas, route selection, policies, summaries and weights.

use weft_core::route::{Attributes, Drain, PrefixTable};
use weft_proto::Prefix;
use weft_tests::{Plan, World};

use crate::{
    ensure,
    initialization::{advertise, has_route},
    ms, secs,
};

pub(crate) fn prefix(text: &str) -> Prefix {
    text.parse().unwrap()
}

/// The links that `node` uses for `prefix`.
pub(crate) fn links(world: &World, node: usize, prefix: Prefix) -> Vec<u32> {
    world.hosts[node].kernel.routes().get(&prefix).into_iter().flatten().map(|hop| hop.ifindex - 2).collect()
}

fn offer(world: &mut World, node: usize, prefix: Prefix, attributes: &str) {
    let table = PrefixTable::uniform([prefix], toml::from_str::<Attributes>(attributes).unwrap());
    world.intend(node, |intent| _ = intent.sources.insert("api".into(), table.into()));
    world.run_for(secs(1));
}

#[test]
fn keys_stay_in_their_area_and_a_withdrawal_dies_out_in_a_cycle() {
    let mut world = World::converged(Plan::ring(6).in_areas(&[0, 0, 1, 1, 2, 2]));
    let keys =
        world.store(1, 0).store().values(world.now).into_iter().filter(|value| value.key.starts_with("adj:"));
    assert_eq!(keys.map(|value| value.key).collect::<Vec<_>>(), ["adj:r0", "adj:r1", "adj:r2"]);
    advertise(&mut world, 1, &[prefix("fd02::/48")]);
    world.converge();
    advertise(&mut world, 1, &[]);
    assert!(world.converge() < ms(20));
}

#[test]
fn a_border_restarts_without_withdrawing_anything() {
    let mut world = World::converged(Plan::line(5).in_areas(&[0, 1, 1, 2]));
    let writes = world.writes();
    world.terminate(1);
    world.hosts[1].first_fib_delay = secs(1);
    world.start(1);
    world.converge();
    assert_eq!(world.writes(), writes);
}

#[test]
fn the_selection_rules_apply_in_their_order() {
    // r1 is one link from r0, over link 0, and two from r3, over link 1.
    let (mut world, anycast) = (World::converged(Plan::line(4)), prefix("fd02::/48"));
    let cases = [
        ("", "", 0),
        ("distance = 1", "", 1),
        ("distance = 1\nsource_preference = 101", "", 0),
        ("source_preference = 200", "path_preference = 101\ndistance = 9", 1),
    ];
    for (near, far, link) in cases {
        offer(&mut world, 0, anycast, near);
        offer(&mut world, 3, anycast, far);
        assert_eq!(links(&world, 1, anycast), [link], "{near:?} against {far:?}");
    }
    world.intend(3, |intent| intent.drain = Drain::Soft);
    world.run_for(secs(1));
    assert_eq!(links(&world, 1, anycast), [0]);
}

#[test]
fn a_route_with_too_few_next_hops_is_not_installed() {
    let (mut world, picky) = (World::converged(Plan::ring(4)), prefix("fd02::/48"));
    offer(&mut world, 2, picky, "min_nexthops = 2");
    assert_eq!((links(&world, 0, picky), links(&world, 1, picky)), (vec![0, 3], vec![]));
    let policy = toml::from_str("ttl_ms = 10000\nstatements = [{ neighbors = { r1 = 0 } }]").unwrap();
    world.with_node(0, |node, now| node.set_rib_policy(Some(policy), now));
    world.run_for(secs(1));
    assert_eq!(links(&world, 0, picky), [3]);
    world.set_carrier(1, false);
    world.run_for(secs(1));
    assert!(!has_route(&world, 0, picky));
}

#[test]
fn policies_filter_and_tag_and_a_reload_changes_them() {
    let mut plan = Plan::line(4).in_areas(&[0, 1, 1]);
    plan.nodes[0].prefixes = ["10.1.0.0/16", "10.2.0.0/25", "172.16.0.0/12"].map(prefix).into();
    plan.nodes[1].area_settings = vec![(1, "export = 'out'".into())];
    plan.nodes[1].tables =
        "[[policy]]\nname = 'out'\nrule = [{ prefixes = ['10.0.0.0/8 ge 25'], action = 'reject' },\
                            { prefixes = ['10.0.0.0/8 le 24'], add_tags = ['ten'] }]"
            .into();
    plan.nodes[3].area_settings = vec![(1, "import = 'in'".into())];
    plan.nodes[3].tables = "[[policy]]\nname = 'in'\nrule = [{ tags = ['ten'], action = 'reject' }]".into();
    let mut world = World::new(plan, 0);
    world.start_all();
    let seen = |world: &mut World| {
        world.run_for(secs(1));
        [2, 3].map(|node| {
            world.plan.nodes[0].prefixes.iter().map(|&it| has_route(world, node, it)).collect::<Vec<_>>()
        })
    };
    assert_eq!(seen(&mut world), [[true, false, true], [false, false, true]]);
    world.plan.nodes[3].area_settings.clear();
    world.reload(3);
    assert_eq!(seen(&mut world), [[true, false, true], [true, false, true]]);
    world.plan.nodes[1].area_settings.clear();
    world.reload(1);
    world.converge();
}

#[test]
fn a_summary_stands_while_enough_routes_do_with_a_discard_beside_it() {
    let mut plan = Plan::line(3).in_areas(&[0, 1]);
    plan.nodes[1].tables = "[[summary]]\nprefix = 'fd02::/32'\nmin_routes = 2\nareas = ['a1']".into();
    let mut world = World::converged(plan);
    let (summary, specifics) = (prefix("fd02::/32"), ["fd02:0:1::/48", "fd02:0:2::/48"].map(prefix));
    for (count, active) in [(1, false), (2, true), (1, false)] {
        advertise(&mut world, 0, &specifics[..count]);
        world.run_for(secs(1));
        assert_eq!([summary, specifics[0]].map(|it| has_route(&world, 2, it)), [active, !active]);
        assert_eq!(world.hosts[1].kernel.routes().get(&summary), active.then_some(&Vec::new()));
        assert!(!has_route(&world, 0, summary));
    }
}

#[test]
fn a_default_route_can_be_originated() {
    let mut plan = Plan::line(2);
    plan.nodes[0].default_routes = true;
    let mut world = World::new(plan, 0);
    world.start_all();
    let both =
        |world: &World| has_route(world, 1, Prefix::DEFAULT_V4) && has_route(world, 1, Prefix::DEFAULT_V6);
    world.run_until(secs(1), |world| ensure(both(world), "no default routes"));
}

#[test]
fn weights_outlast_a_restart_and_end_on_time() {
    let mut world = World::converged(Plan::ring(4));
    let weights = |world: &World| {
        world.hosts[0].kernel.routes()[&Plan::loopback(2)].iter().map(|hop| hop.weight).collect::<Vec<_>>()
    };
    let policy = toml::from_str("ttl_ms = 10000\nstatements = [{ neighbors = { r1 = 3 } }]").unwrap();
    world.with_node(0, |node, now| node.set_rib_policy(Some(policy), now));
    world.run_for(secs(4));
    let writes = world.writes();
    world.kill(0);
    world.run_for(secs(1));
    world.start(0);
    world.run_for(ms(4990));
    assert_eq!((weights(&world), world.writes()), (vec![3, 1], writes));
    world.run_for(ms(20));
    assert_eq!(weights(&world), [1, 1]);
}

#[test]
fn measured_round_trips_steer_routes_and_their_noise_does_not() {
    let mut plan = Plan::ring(4).with("spark.rtt_metrics = true");
    plan.links.iter_mut().flat_map(|link| &mut link.ends).for_each(|end| end.1 = 0);
    let mut world = World::new(plan, 0);
    (world.wires[0].delay, world.wires[0].jitter) = (ms(10), ms(2));
    world.start_all();
    world.run_for(secs(20));
    assert_eq!(links(&world, 0, Plan::loopback(1)), [3]);
    let writes = world.writes();
    world.run_for(secs(300));
    assert_eq!(world.writes(), writes);
}

#[test]
fn the_largest_metrics_do_not_overflow() {
    let mut plan = Plan::ring(6);
    plan.links.iter_mut().flat_map(|link| &mut link.ends).for_each(|end| end.1 = 16_777_215);
    let mut world = World::converged(plan);
    (0..6).for_each(|node| world.intend(node, |intent| intent.drain = Drain::Soft));
    world.converge();
}

#[test]
fn a_large_change_goes_out_in_slices_and_floods_no_shard_twice() {
    let prefix = |number: u32| prefix(&format!("fd02:{number:x}::/48"));
    let mut world = World::converged(Plan::line(2));
    let mut all = Vec::new();
    // Each round spreads over the whole range, so neighbouring prefixes end up in different shards.
    for round in 0..10 {
        all.extend((0..3000).map(|number| prefix(number * 10 + round)));
        advertise(&mut world, 0, &all);
        world.run_for(ms(10));
    }
    world.converge();
    let shards = |world: &World| {
        let values = world.store(0, 0).store().values(world.now);
        values
            .into_iter()
            .filter(|value| value.key.starts_with("prefix:r0:"))
            .map(|value| value.version)
            .collect::<Vec<_>>()
    };
    let before = shards(&world);
    advertise(&mut world, 0, &[]);
    world.converge();
    assert_eq!(shards(&world), Vec::from_iter(before.iter().map(|version| version + 1)));

    advertise(&mut world, 0, &all);
    world.with_node(0, |node, now| drop(node.poll(now)));
    let advertised = shards(&world).iter().zip(&before).filter(|(now, before)| **now > *before + 1).count();
    assert!((1..20).contains(&advertised), "{advertised} of {} shards in one poll", before.len());
}
