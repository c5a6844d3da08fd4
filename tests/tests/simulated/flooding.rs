//! The flood tree, elected or configured, and what guards it against silent failures.

use std::{collections::BTreeSet, time::Duration};

use weft_tests::{Plan, Pods, World};

use crate::{
    areas::prefix,
    initialization::advertise,
    kvstore::{get, put, write},
    ms, secs,
};

fn without_anti_entropy(plan: Plan) -> Plan {
    plan.with("kvstore.anti_entropy = '1h'")
}

fn with_roots(plan: Plan, roots: usize) -> Plan {
    let mut plan = without_anti_entropy(plan).with("kvstore.flood_tree = true");
    plan.nodes[..roots].iter_mut().for_each(|node| node.settings.push("kvstore.flood_root = true".into()));
    plan
}

fn roots(world: &World) -> BTreeSet<Option<String>> {
    world.running().map(|node| world.store(node, 0).flood_tree().root.map(|root| root.to_string())).collect()
}

#[track_caller]
fn update_arrives(world: &mut World, from: usize, within: Duration) {
    let version = put(world, from, write("k", "v")).unwrap();
    world.run_for(within);
    for node in world.running() {
        assert_eq!(get(world, node, "k").map(|it| it.version), Some(version), "from r{from} at r{node}");
    }
}

/// The flood messages that bring an update from `node` to every running node, and those that follow.
#[track_caller]
fn cost_of_update(world: &mut World, node: usize) -> (u64, u64) {
    world.run_for(secs(2));
    let before = world.floods;
    update_arrives(world, node, ms(10));
    let delivered = world.floods;
    world.run_for(ms(200));
    (delivered - before, world.floods - delivered)
}

#[test]
fn in_a_dense_clos_an_update_costs_a_message_a_node_and_at_most_one_more_later() {
    for plan in [with_roots(Plan::clos(8, 64), 2), without_anti_entropy(Plan::clos(8, 64))] {
        let mut world = World::converged(plan);
        for node in [0, 5, 50] {
            let (at_once, later) = cost_of_update(&mut world, node);
            assert!(at_once == 71 && later <= 72, "{at_once} and {later}");
        }
    }
}

#[test]
fn a_dense_start_sends_no_leaf_its_keys_over_every_link() {
    let world = World::converged(without_anti_entropy(Plan::clos(12, 48)));
    let counters = Vec::from_iter((12..60).map(|leaf| world.store(leaf, 0).counters()));
    let updates: u64 = counters.iter().map(|it| it.updates).sum();
    let received: u64 = counters.iter().map(|it| it.values_received).sum();
    assert!(received < 3 * updates, "{received} values for {updates} updates");
}

#[test]
fn a_link_that_never_comes_up_holds_back_no_other_for_long() {
    let mut world = World::new(Plan::clos(4, 8), 0);
    let late = Vec::from_iter(world.plan.links_of(4).map(|(link, _)| link).skip(1));
    late.iter().for_each(|&link| world.set_carrier(link, false));
    world.start_all();
    world.run_for(secs(5));
    // The leaf hears the last spine, and never syncs with it.
    world.wires[late[2]].loses_large = true;
    late.iter().for_each(|&link| world.set_carrier(link, true));
    world.run_for(ms(800));
    assert_eq!(world.hosts[5].kernel.routes()[&Plan::loopback(4)].len(), 3);
}

#[test]
fn a_fabric_starts_without_a_spine_that_never_syncs() {
    let mut world = World::new(Plan::clos(4, 8), 0);
    // The leaves hear this spine, and never sync with it.
    world.hosts[3].firewalled = true;
    for node in 0..12 {
        world.start(node);
        world.run_for(ms(15));
    }
    world.run_for(secs(5));
    for leaf in 5..12 {
        assert_eq!(world.hosts[4].kernel.routes()[&Plan::loopback(leaf)].len(), 3);
    }
}

#[test]
fn the_nodes_elect_one_root_and_another_whenever_it_goes() {
    let mut world = World::converged(without_anti_entropy(Plan::clos(6, 8)));
    for survivors in [14, 13, 12] {
        let last = world.running().last().unwrap();
        assert_eq!(cost_of_update(&mut world, last).0, survivors - 1);
        let [Some(root)] = &Vec::from_iter(roots(&world))[..] else { panic!("{:?}", roots(&world)) };
        let root = root[1..].parse().unwrap();
        world.kill(root);
        world.run_for(secs(40));
        world.converge();
    }
}

#[test]
fn a_configured_root_beats_the_election_and_the_tree_follows_its_roots() {
    let mut plan = without_anti_entropy(Plan::clos(4, 6));
    plan.nodes[3].settings.push("kvstore.flood_root = true".into());
    assert_eq!(roots(&World::converged(plan)), [Some("r3".into())].into());

    let mut world = World::converged(with_roots(Plan::clos(4, 6), 2));
    assert_eq!(cost_of_update(&mut world, 7).0, 9);
    world.kill(0);
    put(&mut world, 7, write("during", "v")).unwrap();
    world.converge();
    assert_eq!(cost_of_update(&mut world, 7).0, 8);
    world.kill(1);
    world.converge();
    assert!(cost_of_update(&mut world, 7).0 > 7 && roots(&world) == [None].into());
    world.start_all();
    world.converge();
    assert_eq!(cost_of_update(&mut world, 7).0, 9);
}

#[test]
fn nodes_without_the_tree_get_every_update() {
    let plain = || Plan::grid(4, 4).with("kvstore.flood_tree = false");
    let mut mixed = Plan::grid(4, 4);
    [5, 6, 11].into_iter().for_each(|node| mixed.nodes[node] = plain().nodes[node].clone());
    let [mixed, plain] = [mixed, plain()].map(|plan| {
        let mut world = World::converged(without_anti_entropy(plan));
        (0..16).map(|node| cost_of_update(&mut world, node).0).sum::<u64>()
    });
    assert!(mixed < plain, "{mixed} against {plain}");
}

fn silence(world: &mut World, link: usize, is_silent: bool) {
    let ends = world.plan.links[link].ends.iter().map(|&(node, _)| node);
    world.wires[link].muted = ends.filter(|_| is_silent).collect();
}

#[test]
fn no_silent_link_holds_an_update_up_for_100_ms_even_under_churn() {
    for plan in [Plan::clos(4, 6), Plan::grid(4, 4), Plan::ring(6), with_roots(Plan::clos(4, 6), 1)] {
        let mut world = World::converged(plan);
        for link in 0..world.plan.links.len() {
            silence(&mut world, link, true);
            for (from, _) in world.plan.links[link].ends.clone() {
                let version = put(&mut world, from, write("news", "v")).unwrap();
                for _ in 0..10 {
                    put(&mut world, 0, write("churn", "v")).unwrap();
                    world.run_for(ms(10));
                }
                let has_news = |node| get(&world, node, "news").is_some_and(|it| it.version == version);
                assert!(world.running().all(has_news), "link {link}, from r{from}");
            }
            silence(&mut world, link, false);
            world.run_for(secs(2));
        }
    }
}

#[test]
fn a_link_that_has_just_come_up_goes_round_a_silent_one_within_100_ms_under_churn() {
    // The spines have many peers, and r11 has too few to leave a link out.
    let plan = without_anti_entropy(Plan::clos(2, 10));
    let links = Vec::from_iter(plan.links_of(11).map(|(link, _)| link));
    for silent in links {
        let mut world = World::new(plan.clone(), 0);
        world.start_all();
        world.run_for(ms(600));
        silence(&mut world, silent, true);
        let version = |world: &World, node| get(world, node, "prefix:r2:0").unwrap().version;
        advertise(&mut world, 2, &[prefix("fd02::/48")]);
        for step in 0..10 {
            advertise(&mut world, 3, &[prefix(&format!("fd03:{step}::/48"))]);
            world.run_for(ms(10));
        }
        assert_eq!([version(&world, 2), version(&world, 11)], [2, 2], "link {silent}");
    }
}

#[test]
fn a_quiet_store_gets_round_the_silence_of_all_but_one_link_within_100_ms() {
    let mut world = World::converged(without_anti_entropy(Plan::clos(4, 6)));
    let links = Vec::from_iter(world.plan.links_of(9).map(|(link, _)| link));
    for (&spared, from) in links.iter().flat_map(|link| [(link, 9), (link, 5)]) {
        world.run_for(secs(3));
        links.iter().for_each(|&link| silence(&mut world, link, link != spared));
        update_arrives(&mut world, from, ms(100));
        links.iter().for_each(|&link| silence(&mut world, link, false));
    }
}

#[test]
fn churn_does_not_delay_the_news_of_a_failure() {
    let mut world = World::converged(Plan::grid(4, 4));
    for step in 0..40 {
        let metric = (11 + step % 2).try_into().ok();
        world.intend(15, |intent| intent.links.entry("eth11".into()).or_default().metric = metric);
        world.run_for(ms(5));
    }
    let has_key_of_r0 = |world: &World, node| get(world, node, "adj:r0").unwrap().version;
    let before = has_key_of_r0(&world, 0);
    world.set_carrier(0, false);
    world.run_for(ms(5));
    assert!((0..16).all(|node| has_key_of_r0(&world, node) > before));
}

#[test]
fn the_tree_is_mended_only_after_the_reroute() {
    for plan in [Plan::ring(6), Plan::clos(4, 6)].map(without_anti_entropy) {
        let mut mended = 0;
        for (link, wire) in plan.links.iter().enumerate() {
            let mut world = World::converged(plan.clone());
            world.run_for(secs(3));
            let (before, key) = (world.tree_messages, format!("adj:r{}", wire.ends[0].0));
            let version = get(&world, 0, &key).unwrap().version;
            world.set_carrier(link, false);
            world.run_for(ms(5));
            assert!(world.running().all(|node| get(&world, node, &key).unwrap().version > version));
            assert_eq!(world.tree_messages, before, "link {link}");
            update_arrives(&mut world, wire.ends[1].0, ms(70));
            mended += usize::from(world.tree_messages > before);
        }
        assert!(mended >= plan.nodes.len() - 1, "only {mended} links were branches");
    }
}

#[test]
fn pods_behind_summaries_converge() {
    let pods = Pods { count: 3, leaves: 5 };
    let mut world = World::new(pods.plan(), 0);
    world.start_all();
    world.run_until(secs(10), |world| pods.check(world));
}
