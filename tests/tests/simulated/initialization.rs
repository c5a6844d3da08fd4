//! The events of a start, and the rules FS1 to FS6 and FS8 of docs/restarts.md.

use std::time::Instant;

use weft_core::{
    init::Event,
    route::{Attributes, PrefixTable},
};
use weft_proto::Prefix;
use weft_spark::State;
use weft_tests::{
    Plan, Trace, World,
    packet::{End, Forwarding},
};

use crate::{ensure, ms, secs};

pub(crate) fn first(world: &World, node: usize, wanted: impl Fn(&Trace) -> bool) -> Instant {
    world.hosts[node].trace.iter().find(|(_, trace)| wanted(trace)).expect("it happened").0
}

pub(crate) fn has_route(world: &World, node: usize, prefix: Prefix) -> bool {
    world.hosts[node].kernel.routes().contains_key(&prefix)
}

pub(crate) fn advertise(world: &mut World, node: usize, prefixes: &[Prefix]) {
    let table = PrefixTable::uniform(prefixes.to_vec(), Attributes::default());
    world.intend(node, |intent| _ = intent.sources.insert("api".into(), table.into()));
}

/// The fabric, converged without `node`.
fn without(plan: Plan, node: usize) -> World {
    let mut world = World::new(plan, 0);
    (0..world.hosts.len()).filter(|&other| other != node).for_each(|other| world.start(other));
    world.converge();
    world.tracing = true;
    world
}

#[test]
fn events_come_in_order_and_the_sid_only_with_segment_routing() {
    let names = |plan| {
        World::converged(plan).node(0).timeline().events().map(|(event, _)| event.name()).collect::<Vec<_>>()
    };
    let mut expected = vec![
        "AGENT_CONFIGURED",
        "LINK_DISCOVERED",
        "NEIGHBOR_DISCOVERED",
        "KVSTORE_SYNCED",
        "RIB_COMPUTED",
        "FIB_SYNCED",
        "PREFIX_DB_SYNCED",
        "ADJACENCY_DB_SYNCED",
        "INITIALIZED",
    ];
    assert_eq!(names(Plan::line(2)), expected);
    expected.insert(4, "SR_SID_ALLOCATED");
    assert_eq!(names(Plan::line(2).with("segment_routing.enabled = true")), expected);
}

#[test]
fn fs1_a_node_speaks_only_on_a_link_that_is_ready() {
    let mut world = without(Plan::line(2), 1);
    let mut address = None;
    world.edit_interface(1, 0, |link| (address, link.tentative) = (link.link_local.take(), true));
    world.start(1);
    world.run_for(secs(1));
    assert_eq!(world.hosts[1].trace, []);
    assert_eq!(world.node(1).timeline().pending(), Some(Event::NeighborDiscovered));
    world.edit_interface(1, 0, |link| (link.link_local, link.tentative) = (address, false));
    assert!(world.converge() < ms(100));
}

#[test]
fn fs2_the_store_is_synced_only_once_every_neighbour_has_been() {
    let mut world = without(Plan::line(5), 2);
    world.hosts[3].firewalled = true;
    world.start(2);
    world.run_for(secs(1));
    assert_eq!(world.node(2).timeline().pending(), Some(Event::KvStoreSynced));
    world.hosts[3].firewalled = false;
    world
        .run_until(secs(1), |world| ensure(world.node(2).timeline().has(Event::KvStoreSynced), "not synced"));
    let keys: Vec<String> =
        world.store(2, 0).store().values(world.now).into_iter().map(|value| value.key).collect();
    assert!(keys.contains(&"adj:r0".into()) && keys.contains(&"adj:r4".into()), "{keys:?}");
    assert_eq!(world.node(2).timeline().given_up(Event::KvStoreSynced), None);
}

#[test]
fn fs2_a_sync_that_was_given_up_does_not_pass_for_one_that_ended() {
    let mut world = without(Plan::line(5), 2);
    world.hosts[3].firewalled = true;
    world.start(2);
    world.run_for(secs(10));
    let abandoned = |world: &World| {
        Vec::from_iter(
            world.node(2).status(world.now).abandoned_syncs.iter().map(|(_, peer)| peer.to_string()),
        )
    };
    assert!(world.node(2).is_initialized());
    assert_eq!(
        world.node(2).timeline().given_up(Event::KvStoreSynced),
        Some("the first sync with r3 in area a0")
    );
    assert_eq!(abandoned(&world), ["r3"]);
    world.hosts[3].firewalled = false;
    world.converge();
    assert!(abandoned(&world).is_empty());
}

#[test]
fn fs3_the_first_routes_come_from_a_consistent_store() {
    let mut world = without(Plan::ring(6), 0);
    world.wires[0].delay = ms(3);
    world.start(0);
    world.converge();
    let updates = world.hosts[0].trace.iter().filter(|(_, trace)| matches!(trace, Trace::Rib(_)));
    assert_eq!(updates.map(|(_, trace)| trace.clone()).collect::<Vec<_>>(), [Trace::Rib(5)]);
}

#[test]
fn fs4_routes_are_computed_as_soon_as_a_key_arrives() {
    let mut world = World::converged(Plan::ring(6));
    world.tracing = true;
    world.set_carrier(1, false);
    world.converge();
    for node in [0, 3] {
        let heard = first(&world, node, |trace| matches!(trace, Trace::Key(..)));
        assert_eq!(first(&world, node, |trace| matches!(trace, Trace::Rib(_))), heard);
    }
}

#[test]
fn fs5_routes_are_programmed_as_soon_as_they_are_computed() {
    let mut world = World::converged(Plan::ring(6));
    world.tracing = true;
    world.set_carrier(1, false);
    world.converge();
    let computed = first(&world, 0, |trace| matches!(trace, Trace::Rib(_)));
    assert_eq!(first(&world, 0, |trace| *trace == Trace::Write), computed + world.hosts[0].fib_delay);
}

#[test]
fn fs6_loops_after_a_failure_last_no_longer_than_the_flood() {
    let mut world = World::converged(Plan::ring(12));
    world.wires.iter_mut().for_each(|wire| (wire.delay, wire.jitter) = (ms(1), ms(0)));
    world.tracing = true;
    world.set_carrier(1, false);
    let mut looped = Vec::new();
    for _ in 0..1000 {
        world.run_for(ms(1) / 10);
        world.read_kernels();
        let loops = |to: usize| {
            let forwarding = Forwarding::new(&world, Plan::loopback(to).address());
            (0..12).any(|from| forwarding.ends(from).iter().any(|(end, _)| *end == End::Loop))
        };
        looped.extend((0..12).any(loops).then_some(world.now));
    }
    let heard =
        (0..12).map(|node| first(&world, node, |trace| matches!(trace, Trace::Key(..)))).max().unwrap();
    let last = *looped.last().expect("a ring loops while the news goes round");
    assert!(last <= heard + world.hosts[0].fib_delay, "a loop {:?} after the flood", last - heard);
    assert_eq!(world.converge(), ms(0));
}

#[test]
fn fs8_a_border_passes_a_route_on_only_while_its_kernel_has_it() {
    let mut world = World::converged(Plan::line(3).in_areas(&[0, 1]));
    let [slow, refused] = ["fd02::/48", "fd03::/48"].map(|text| text.parse::<Prefix>().unwrap());
    world.hosts[1].fib_delay = ms(500);
    world.hosts[1].kernel.refuse(refused, true);
    advertise(&mut world, 0, &[slow, refused]);
    world.run_for(ms(499));
    assert!(!has_route(&world, 2, slow));
    world.run_for(secs(5));
    assert_eq!([slow, refused].map(|prefix| has_route(&world, 2, prefix)), [true, false]);
    world.hosts[1].kernel.refuse(refused, false);
    world.converge();
}

#[test]
fn nobody_routes_through_a_cold_node_before_its_kernel_is_programmed() {
    let mut world = without(Plan::ring(5), 1);
    world.hosts[1].first_fib_delay = secs(2);
    world.protect_flows(&[1]);
    world.start(1);
    world.run_for(secs(1));
    assert_eq!((world.neighbor(0, 1), has_route(&world, 0, Plan::loopback(1))), (State::Hold, false));
    world.converge();
    assert_eq!(world.neighbor(0, 1), State::Established);
}

#[test]
fn neighbours_that_start_together_do_not_wait_for_each_other() {
    let mut world = World::new(Plan::clos(2, 4), 0);
    world.start_all();
    assert!(world.converge() < ms(150));
}

#[test]
fn a_peer_that_never_answers_and_a_refused_route_do_not_block_the_start() {
    let mut world = without(Plan::line(3), 1);
    world.hosts[2].firewalled = true;
    world.hosts[1].kernel.refuse(Plan::loopback(0), true);
    world.start(1);
    world.run_until(secs(7), |world| ensure(world.node(1).is_initialized(), "not initialized"));
    assert!(!has_route(&world, 1, Plan::loopback(0)));
}

#[test]
fn a_peer_that_dies_during_the_sync_does_not_block_the_start() {
    let mut world = without(Plan::line(3), 1);
    world.hosts[2].firewalled = true;
    world.start(1);
    world.run_for(ms(50));
    world.kill(2);
    assert!(world.converge() < secs(4));
}

#[test]
fn keys_of_an_earlier_incarnation_are_withdrawn() {
    let mut plan = Plan::line(3);
    plan.nodes[0]
        .prefixes
        .extend((0..1500).map(|number| format!("fd02:{number:x}::/48").parse::<Prefix>().unwrap()));
    let mut world = World::converged(plan);
    world.reboot(0);
    world.plan.nodes[0].prefixes.truncate(1);
    world.start(0);
    world.converge();
    assert_eq!(world.hosts[2].kernel.routes().len(), 2);
}
