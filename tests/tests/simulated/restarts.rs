//! Graceful restart and drains: the rules FS7, FS9 and FS10 of docs/restarts.md.

use weft_core::{intent::LinkIntent, route::Drain};
use weft_proto::Prefix;
use weft_spark::State;
use weft_tests::{Plan, Trace, World};

use crate::{
    ensure,
    initialization::{advertise, first, has_route},
    ms, secs,
};

#[test]
fn fs7_a_restart_writes_to_no_kernel() {
    for end in [World::terminate, World::kill] {
        for nodes in [&[1][..], &[1, 2], &[0, 1, 2, 3, 4, 5]] {
            let mut world = World::converged(Plan::ring(6).with("segment_routing.enabled = true"));
            let writes = world.writes();
            nodes.iter().for_each(|&node| end(&mut world, node));
            for &node in nodes {
                world.run_for(ms(300));
                world.start(node);
            }
            world.run_for(secs(40));
            world.converge();
            assert_eq!(world.writes(), writes, "{nodes:?}");
        }
    }
}

#[test]
fn when_all_restart_the_first_back_waits_for_the_last() {
    let mut world = World::converged(Plan::line(4));
    let writes = world.writes();
    (0..4).for_each(|node| world.terminate(node));
    (0..3).for_each(|node| world.start(node));
    world.run_for(secs(20));
    assert!(!world.node(0).is_initialized());
    world.start(3);
    world.converge();
    assert_eq!(world.writes(), writes);
}

#[test]
fn when_all_restart_and_one_stays_away_its_routes_go_after_the_grace_time() {
    let mut world = World::converged(Plan::line(4));
    (0..4).for_each(|node| world.terminate(node));
    (0..3).for_each(|node| world.start(node));
    assert!((secs(29)..secs(34)).contains(&world.converge()));
}

#[test]
fn fs9_a_changed_config_takes_effect_only_after_initialized() {
    let mut world = World::converged(Plan::ring(4));
    world.terminate(1);
    world.plan.nodes[1].prefixes = vec!["fd02::/48".parse().unwrap()];
    world.plan.nodes[1].settings.push("interfaces = ['eth1']".into());
    world.plan.links[1].ends[0].1 = 50;
    world.hosts[1].first_fib_delay = secs(1);
    world.tracing = true;
    world.start(1);
    world.run_for(secs(5));
    let initialized = first(&world, 1, |trace| *trace == Trace::Initialized);
    assert!(first(&world, 2, |trace| matches!(trace, Trace::Key(..))) > initialized);
    assert!(first(&world, 1, |trace| *trace == Trace::Write) > initialized);
    world.set_carrier(0, false);
    world.converge();
}

#[test]
fn fs10_a_change_of_topology_ends_the_help_and_a_change_of_prefixes_does_not() {
    let mut world = World::converged(Plan::ring(6));
    world.terminate(1);
    advertise(&mut world, 4, &["fd02::/48".parse().unwrap()]);
    world.run_for(secs(10));
    assert_eq!([0, 2].map(|node| world.neighbor(node, 1)), [State::Restart; 2]);
    world.set_carrier(3, false);
    assert!(world.converge() < ms(20));
    assert_eq!([0, 2].map(|node| world.neighbor(node, 1)), [State::Idle; 2]);
}

#[test]
fn fs10_the_end_of_the_grace_time_ends_the_help() {
    let mut world = World::converged(Plan::ring(4));
    world.terminate(1);
    world.run_for(ms(29_990));
    assert!(has_route(&world, 0, Plan::loopback(1)));
    assert!(world.converge() < ms(50));
}

#[test]
fn a_reboot_is_a_cold_start_however_quick() {
    let mut world = World::converged(Plan::ring(5));
    world.reboot(1);
    world.hosts[1].first_fib_delay = secs(1);
    world.start(1);
    world.run_for(ms(10));
    assert_eq!(world.neighbor(0, 1), State::Hold);
    world.protect_flows(&[1]);
    world.converge();
}

#[test]
fn a_prefix_withdrawn_while_a_node_was_down_costs_it_one_write() {
    let [kept, withdrawn] = ["fd02::/48", "fd03::/48"].map(|text| text.parse::<Prefix>().unwrap());
    let mut world = World::converged(Plan::line(3));
    advertise(&mut world, 0, &[kept, withdrawn]);
    world.converge();
    world.terminate(2);
    let writes = world.hosts[2].kernel.writes();
    advertise(&mut world, 0, &[kept]);
    world.run_for(secs(1));
    world.start(2);
    world.converge();
    assert_eq!(world.hosts[2].kernel.writes(), writes + 1);
}

#[test]
fn drains_and_metrics_move_traffic_with_no_loop_at_any_moment() {
    let mut world = World::converged(Plan::ring(9));
    world.protect_flows(&[]);
    for drain in [Drain::Hard, Drain::None, Drain::Soft, Drain::None] {
        world.intend(1, |intent| intent.drain = drain);
        world.converge();
    }
    let metric = Some(500.try_into().unwrap());
    for (drain, metric) in
        [(Drain::Hard, None), (Drain::Soft, None), (Drain::None, None), (Drain::None, metric)]
    {
        world.intend(1, |intent| _ = intent.links.insert("eth1".into(), LinkIntent { drain, metric }));
        world.converge();
    }
}

#[test]
fn a_drain_holds_from_the_first_advertisement_after_a_reboot() {
    let mut world = World::converged(Plan::ring(5));
    world.intend(1, |intent| intent.drain = Drain::Hard);
    world.reboot(1);
    world.converge();
    let before = world.hosts[0].kernel.routes()[&Plan::loopback(2)].clone();
    world.start(1);
    for _ in 0..5000 {
        world.run_for(ms(1) / 10);
        assert_eq!(world.hosts[0].kernel.routes()[&Plan::loopback(2)], before);
    }
    assert!(has_route(&world, 0, Plan::loopback(1)));
}

#[test]
fn a_stop_moves_traffic_away_before_it_removes_the_routes() {
    let mut world = World::converged(Plan::ring(9));
    world.protect_flows(&[1]);
    world.stop(1);
    world.run_until(secs(1), |world| ensure(!world.hosts[1].is_running(), "still running"));
    assert!(world.converge() < ms(10));
    assert!(world.hosts[1].kernel.routes().is_empty());
}

#[test]
fn a_node_that_a_drain_cuts_off_forwards_until_the_others_have_moved() {
    // r1 can leave only through r0 or the drained r2, which reaches r4 through r1 and must move to r3.
    let mut plan = Plan::new(6, [(2, 1), (1, 0), (0, 4), (2, 3), (3, 5), (5, 4)]);
    plan.links[3].ends[0].1 = 50;
    let mut world = World::converged(plan);
    world.intend(2, |intent| intent.drain = Drain::Hard);
    world.converge();
    world.protect_flows(&[]);
    world.flows.retain(|&(source, _)| source == 2);
    world.intend(0, |intent| intent.drain = Drain::Hard);
    world.converge();
    assert!(!has_route(&world, 1, Plan::loopback(4)));
}

#[test]
fn nobody_routes_through_a_node_whose_store_cannot_connect() {
    let avoids_it = |world: &World| {
        let hops = &world.hosts[0].kernel.routes()[&Plan::loopback(2)];
        ensure(hops.len() == 1 && !has_route(world, 0, Plan::loopback(1)), "r0 routes through r1")
    };
    for (end, limit) in [(World::reboot as fn(&mut World, usize), ms(50)), (World::terminate, secs(31))] {
        let mut world = World::converged(Plan::ring(4));
        end(&mut world, 1);
        world.hosts[1].firewalled = true;
        world.start(1);
        world.run_until(limit, avoids_it);
        world.run_for(secs(60));
        assert_eq!((world.neighbor(0, 1), avoids_it(&world)), (State::Established, Ok(())));
        world.hosts[1].firewalled = false;
        world.converge();
    }
}

#[test]
fn keys_that_expire_out_of_reach_do_not_end_a_graceful_restart() {
    let plan = Plan::line(5).with("kvstore.key_ttl = '20s'").with("spark.graceful_restart = '10s'");
    let mut world = World::converged(plan);
    world.run_for(secs(30));
    world.set_carrier(2, false);
    world.converge();
    let life = |world: &World| {
        let values = world.store(0, 0).store().values(world.now);
        values.into_iter().filter(|it| ["adj:r3", "adj:r4"].contains(&&*it.key)).map(|it| it.ttl_ms).min()
    };
    world.run_until(secs(20), |world| ensure(life(world).unwrap() < 3000, "the keys have long to live"));
    world.terminate(1);
    world.protect_flows(&[]);
    world.run_for(secs(4));
    assert_eq!(world.neighbor(0, 1), State::Restart);
    world.start(1);
    world.converge();
}
