//! Preferences and summaries that could make a lasting loop or black hole. Each is judged by its packets.

use std::collections::BTreeSet;

use weft_core::route::Drain;
use weft_proto::Prefix;
use weft_tests::{
    Plan, World,
    packet::{End, Forwarding},
};

use crate::{
    areas::prefix,
    initialization::{advertise, has_route},
    secs,
};

/// A policy `name` that gives the prefixes in `range` a path preference.
fn prefer(name: &str, range: &str, preference: u32) -> String {
    format!(
        "[[policy]]\nname = '{name}'\nrule = [{{ prefixes = ['{range}'], path_preference = {preference} }}]\n"
    )
}

fn started(plan: Plan) -> World {
    let mut world = World::new(plan, 0);
    world.start_all();
    world.run_for(secs(2));
    world
}

/// Once things are quiet, the nodes at which packets from `source` for `prefix` arrive. Panics if any is lost.
#[track_caller]
pub(crate) fn arrivals(world: &mut World, source: usize, prefix: Prefix) -> Vec<usize> {
    world.run_for(secs(3));
    world.read_kernels();
    let ends = Forwarding::new(world, prefix.address()).ends(source);
    assert!(ends.iter().all(|(end, _)| *end == End::Arrived(prefix)), "{ends:?}");
    BTreeSet::from_iter(ends.iter().map(|(_, path)| path[path.len() - 1])).into_iter().collect()
}

fn conflicts(world: &World, node: usize) -> Vec<(String, Prefix)> {
    let conflicts = world.node(node).snapshot(world.now).policy_conflicts();
    conflicts.into_iter().map(|conflict| (conflict.neighbor.to_string(), conflict.prefix)).collect()
}

#[test]
fn borders_that_raise_a_preference_do_not_take_each_others_route_back() {
    // r0 is in area 0, r3 in area 1, and the borders r1 and r2 are joined in area 0.
    let mut plan = Plan::new(4, [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]).in_areas(&[0, 0, 0, 1, 1]);
    for border in &mut plan.nodes[1..3] {
        border.area_settings = vec![(1, "export = 'out'".into())];
        border.tables = prefer("out", "fd00::/8 le 128", 200);
    }
    let mut world = started(plan);
    for link in [0, 1] {
        world.set_carrier(link, false);
        for source in 1..4 {
            assert_eq!(arrivals(&mut world, source, Plan::loopback(0)), [0]);
        }
        world.set_carrier(link, true);
    }
}

#[test]
fn an_advertiser_ranks_its_own_prefix_as_the_others_import_it() {
    let mut plan = Plan::ring(3);
    for (number, node) in plan.nodes.iter_mut().enumerate() {
        node.default_routes = number > 0;
        node.area_settings = vec![(0, "import = 'in'".into())];
        node.tables = prefer("in", "0.0.0.0/0", 200);
    }
    let mut world = started(plan);
    assert_eq!(
        [0, 1, 2].map(|source| arrivals(&mut world, source, Prefix::DEFAULT_V4)),
        [vec![1, 2], vec![1], vec![2]]
    );
    assert!((0..3).all(|node| conflicts(&world, node).is_empty()));
}

#[test]
fn neighbours_whose_imports_pull_against_each_other_report_it() {
    // r1 rejects what r0 offers and r2 what r3 offers, so each sends the packets to the other.
    let (mut plan, anycast) = (Plan::line(4), prefix("fd02::/48"));
    for (advertiser, importer, tag) in [(0, 1, "left"), (3, 2, "right")] {
        plan.nodes[advertiser].prefixes.push(anycast);
        plan.nodes[advertiser].area_settings = vec![(0, "export = 'p'".into())];
        plan.nodes[advertiser].tables =
            format!("[[policy]]\nname = 'p'\nrule = [{{ prefixes = ['{anycast}'], add_tags = ['{tag}'] }}]");
        plan.nodes[importer].area_settings = vec![(0, "import = 'p'".into())];
        plan.nodes[importer].tables =
            format!("[[policy]]\nname = 'p'\nrule = [{{ tags = ['{tag}'], action = 'reject' }}]");
    }
    let mut world = started(plan);
    assert_eq!(
        [1, 2].map(|node| conflicts(&world, node)),
        [[("r2".into(), anycast)], [("r1".into(), anycast)]]
    );
    world.plan.nodes[2].area_settings.clear();
    world.reload(2);
    assert_eq!(arrivals(&mut world, 1, anycast), [3]);
    assert!((0..4).all(|node| conflicts(&world, node).is_empty()));
}

#[test]
fn a_next_hop_that_rejects_a_native_route_and_has_only_a_learnt_one_is_reported() {
    // The border r2 reaches r0 through the border r1, which rejects the route there and would take it from r2.
    let (mut plan, service) =
        (Plan::new(3, [(0, 1), (1, 2), (1, 2)]).in_areas(&[0, 0, 1]), prefix("fd02::/48"));
    plan.nodes[0].prefixes.push(service);
    plan.nodes[1].area_settings = vec![(0, "import = 'p'".into())];
    plan.nodes[1].tables = format!(
        "[[learn]]\nprotocols = ['bgp']\n[[policy]]\nname = 'p'\nrule = [{{ prefixes = ['{service}'], action = 'reject' }}]"
    );
    let mut world = started(plan);
    for learnt in [vec![], vec![service]] {
        world.set_learnt(1, learnt);
        world.run_for(secs(3));
        assert_eq!(conflicts(&world, 2), [("r1".into(), service)]);
    }
    advertise(&mut world, 1, &[service]);
    assert_eq!(arrivals(&mut world, 2, service), [1]);
    assert_eq!(conflicts(&world, 2), []);
}

/// The core r0, the borders r1 and r2, their spines r3 and r4, and the leaf r5, which has `fd02:0:5::/48`.
fn summarized_pod() -> World {
    let mut plan =
        Plan::new(6, [(0, 1), (0, 2), (1, 3), (2, 4), (3, 5), (4, 5)]).in_areas(&[0, 0, 1, 1, 1, 1]);
    for node in 3..6 {
        plan.nodes[node].prefixes.push(prefix(&format!("fd02:0:{node}::/48")));
    }
    for border in &mut plan.nodes[1..3] {
        border.tables = "[[summary]]\nprefix = 'fd02::/32'\nareas = ['a0']".into();
    }
    started(plan)
}

#[test]
fn a_border_that_has_lost_part_of_its_range_does_not_draw_that_part() {
    let (mut world, leaf) = (summarized_pod(), prefix("fd02:0:5::/48"));
    let cut = |world: &mut World, cut: bool| world.set_carrier(4, !cut);
    let drain = |world: &mut World, drain: bool| {
        world.intend(3, |intent| intent.drain = if drain { Drain::Hard } else { Drain::None })
    };
    for fault in [cut, drain] {
        fault(&mut world, true);
        for node in 3..6 {
            assert_eq!(arrivals(&mut world, 0, prefix(&format!("fd02:0:{node}::/48"))), [node]);
        }
        fault(&mut world, false);
        assert_eq!(arrivals(&mut world, 0, leaf), [5]);
        assert!(!has_route(&world, 0, leaf), "the summary alone is enough again");
    }
}

#[test]
fn a_summary_carries_the_drain_of_its_routes() {
    // Each of the borders r1 and r2 has an area of its own behind it, and neither can see the other's.
    let (mut plan, anycast) =
        (Plan::new(5, [(0, 1), (0, 2), (1, 3), (2, 4)]).in_areas(&[0, 0, 1, 2]), prefix("fd02:0:1::/48"));
    for border in [1, 2] {
        plan.nodes[border].tables = "[[summary]]\nprefix = 'fd02::/32'\nareas = ['a0']".into();
        plan.nodes[border + 2].prefixes.push(anycast);
    }
    let mut world = started(plan);
    let ways = |world: &World| world.hosts[0].kernel.routes()[&prefix("fd02::/32")].len();
    assert_eq!(ways(&world), 2);
    world.intend(3, |intent| intent.drain = Drain::Soft);
    assert_eq!((arrivals(&mut world, 0, anycast), ways(&world)), (vec![4], 1));
}

#[test]
fn a_borders_own_prefix_that_comes_back_to_it_does_not_hide_its_summarys_drain() {
    // As above, and r5 passes what r1 advertises in one area back to it in another.
    let links = [(0, 1), (0, 2), (1, 3), (2, 4), (1, 5), (1, 5)];
    let (mut plan, anycast) = (Plan::new(6, links).in_areas(&[0, 0, 1, 2, 1, 3]), prefix("fd02:0:1::/48"));
    plan.nodes[1].prefixes.push(prefix("fd02:0:2::/48"));
    plan.links[5].ends = vec![(1, 20), (5, 20)];
    for border in [1, 2] {
        plan.nodes[border].tables = "[[summary]]\nprefix = 'fd02::/32'\nareas = ['a0']".into();
        plan.nodes[border + 2].prefixes.push(anycast);
    }
    let mut world = started(plan);
    world.intend(3, |intent| intent.drain = Drain::Soft);
    assert_eq!(arrivals(&mut world, 0, anycast), [4]);
    assert_eq!(world.hosts[0].kernel.routes()[&prefix("fd02::/32")].len(), 1);
    assert_eq!(arrivals(&mut world, 0, prefix("fd02:0:2::/48")), [1]);
}

#[test]
fn a_real_route_for_a_summarys_own_prefix_beats_its_discard() {
    let mut plan = Plan::line(3).in_areas(&[0, 1]);
    plan.nodes[1].tables = "[[summary]]\nprefix = '::/0'\nareas = ['a1']".into();
    plan.nodes[0].prefixes = vec![prefix("fd02::/48")];
    let mut world = started(plan);
    let discards = |world: &World| world.hosts[1].kernel.routes()[&Prefix::DEFAULT_V6].is_empty();
    assert!(discards(&world));
    advertise(&mut world, 0, &[Prefix::DEFAULT_V6]);
    assert_eq!(arrivals(&mut world, 2, Prefix::DEFAULT_V6), [0]);
    advertise(&mut world, 0, &[]);
    world.run_for(secs(3));
    assert!(discards(&world) && has_route(&world, 2, Prefix::DEFAULT_V6));
}

#[test]
fn a_border_that_has_its_summarys_prefix_itself_keeps_the_discard_unless_it_is_a_default() {
    for (range, discards) in [("fd00::/16", true), ("::/0", false)] {
        let mut plan = Plan::line(3).in_areas(&[0, 1]);
        plan.nodes[1].tables = format!("[[summary]]\nprefix = '{range}'\nareas = ['a1']");
        let mut world = started(plan);
        advertise(&mut world, 1, &[prefix(range)]);
        world.run_for(secs(3));
        assert_eq!(world.hosts[1].kernel.routes().get(&prefix(range)), discards.then_some(&Vec::new()));
    }
}

#[test]
fn one_older_node_keeps_the_whole_fabric_to_its_rules_until_it_is_upgraded() {
    // In area 0, r0 summarizes ::/0 and r3 has it. They and r2 would loop by different rules. r5 is two areas away.
    let mut plan =
        Plan::new(6, [(0, 1), (1, 2), (2, 3), (0, 4), (2, 4), (4, 5)]).in_areas(&[0, 0, 0, 1, 1, 2]);
    plan.links[2].ends.iter_mut().for_each(|end| end.1 = 100);
    plan.nodes[0].tables = "[[summary]]\nprefix = '::/0'\nareas = ['a0']".into();
    plan.nodes[3].default_routes = true;
    let with_older = |older: &[usize]| {
        let mut world = World::new(plan.clone(), 0);
        older.iter().for_each(|&node| world.hosts[node].features = Default::default());
        world.start_all();
        world.run_for(secs(3));
        world
    };
    let tables = |world: &World| Vec::from_iter(world.hosts.iter().map(|host| host.kernel.routes()));
    let all_older = tables(&with_older(&[0, 1, 2, 3, 4, 5]));
    for older in 0..6 {
        let mut world = with_older(&[older]);
        assert_eq!(tables(&world), all_older, "with r{older} as the older node");
        world.terminate(older);
        world.hosts[older].features = world.hosts[(older + 1) % 6].features;
        world.start(older);
        assert_eq!(arrivals(&mut world, 1, Prefix::DEFAULT_V6), [3]);
        assert_eq!(tables(&world), tables(&with_older(&[])));
    }
}
