//! Each forecast is held to what the simulated fabric then does.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use weft_core::{
    decision::what_if::{Change, Forecast, Sketch, SketchEnd, SketchNode},
    route::Drain,
};
use weft_proto::{Metric, NodeName, Prefix};
use weft_tests::{LinkPlan, Plan, World};

use crate::{ensure, secs};

/// For each prefix, the neighbour and the interface of each next hop.
type Routes = BTreeMap<Prefix, Vec<(String, String)>>;

fn name(node: usize) -> NodeName {
    format!("r{node}").parse().unwrap()
}

/// A connected fabric with parallel links, shared segments, uneven metrics and an anycast prefix.
fn fabric(rng: &mut Rng) -> Plan {
    let count = rng.usize(4..9);
    let mut plan = Plan::new(count, (1..count).map(|node| (rng.usize(..node), node)).collect::<Vec<_>>());
    for _ in 0..rng.usize(..count) {
        let size = if rng.u8(..5) == 0 { 3 } else { 2 };
        let ends = rng.choose_multiple(0..count, size).into_iter().map(|node| (node, 10)).collect();
        plan.links.push(LinkPlan { ends, area: 0 });
    }
    for (_, metric) in plan.links.iter_mut().flat_map(|link| &mut link.ends) {
        *metric = [10, 10, 10, 20][rng.usize(..4)];
    }
    for node in rng.choose_multiple(0..count, 2) {
        plan.nodes[node].prefixes.push("192.0.2.0/24".parse().unwrap());
    }
    plan
}

/// Two rings, each an area, that share the borders `r0` and `r3`.
fn two_areas() -> Plan {
    let links = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (4, 5), (5, 3), (3, 0)];
    Plan::new(6, links).in_areas(&[0, 0, 0, 0, 1, 1, 1, 1])
}

/// Something to do to one end of a link, or to its node.
#[derive(Clone, Copy, Debug)]
struct Act {
    kind: &'static str,
    node: usize,
    link: usize,
    metric: u32,
}

impl Act {
    const KINDS: [&str; 9] = [
        "fail-link",
        "fail-node",
        "drain",
        "soft-drain",
        "undrain",
        "drain-link",
        "soft-drain-link",
        "undrain-link",
        "metric",
    ];

    fn draw(plan: &Plan, kinds: &[&'static str], rng: &mut Rng) -> Self {
        let link = rng.usize(..plan.links.len());
        let (node, _) = *rng.choice(&plan.links[link].ends).unwrap();
        Self { kind: kinds[rng.usize(..kinds.len())], node, link, metric: rng.u32(1..5) * 10 }
    }

    fn change(self, plan: &Plan) -> Change {
        let Self { kind, node, link, metric } = self;
        let (far, _) = plan.links[link].ends.iter().find(|(other, _)| *other != node).unwrap();
        let operands = match kind {
            "metric" => format!("r{node}:eth{link} r{far} {metric}"),
            _ if kind.ends_with("link") => format!("r{node}:eth{link} r{far}"),
            _ => format!("r{node}"),
        };
        Change::parse(kind, &operands).unwrap()
    }

    fn carry_out(self, world: &mut World) {
        let Self { kind, node, link, metric } = self;
        let interface = format!("eth{link}");
        let drain = match kind.trim_end_matches("-link") {
            "drain" => Drain::Hard,
            "soft-drain" => Drain::Soft,
            _ => Drain::None,
        };
        match kind {
            "fail-node" => world.kill(node),
            "fail-link" => world.edit_interface(node, link, |interface| interface.carrier = false),
            "metric" => world.intend(node, |it| {
                it.links.entry(interface).or_default().metric = Some(Metric::saturating(metric.into()));
            }),
            _ if kind.ends_with("link") => {
                world.intend(node, |it| it.links.entry(interface).or_default().drain = drain)
            }
            _ => world.intend(node, |it| it.drain = drain),
        }
    }
}

fn kernel_routes(world: &World, node: usize) -> Routes {
    let routes = world.hosts[node].kernel.routes().into_iter().filter(|(_, hops)| !hops.is_empty());
    let routes = routes.map(|(prefix, hops)| {
        let ends = hops.iter().map(|hop| hop.gateway.segments());
        let hops: BTreeSet<_> =
            ends.map(|[.., node, link]| (format!("r{node}"), format!("eth{link}"))).collect();
        (prefix, Vec::from_iter(hops))
    });
    routes.collect()
}

fn reached(world: &World, node: usize) -> BTreeSet<String> {
    let nodes = world.node(node).decision().topology(None).into_iter().flat_map(|area| area.nodes);
    nodes.filter(|node| node.cost.is_some()).map(|node| node.name).collect()
}

/// `routes` with the changes of `forecast`, each of which must be a change and start from the truth.
fn foreseen(mut routes: Routes, forecast: &Forecast) -> Routes {
    for route in &forecast.changed {
        let it = &route.reroute;
        let [before, after] = [(&it.before, &it.before_interfaces), (&it.after, &it.after_interfaces)]
            .map(|(nodes, links)| Vec::from_iter(nodes.iter().cloned().zip(links.iter().cloned())));
        assert_eq!(routes.remove(&route.prefix).unwrap_or_default(), before, "{route:?}");
        assert_ne!(before, after, "{route:?}");
        routes.extend((!after.is_empty()).then_some((route.prefix, after)));
    }
    routes
}

/// A converged fabric that already has some drains.
fn used(plan: Plan, rng: &mut Rng) -> World {
    let mut world = World::converged(plan);
    for _ in 0..rng.usize(..3) {
        Act::draw(&world.plan, &["drain", "soft-drain", "drain-link", "soft-drain-link"], rng)
            .carry_out(&mut world);
    }
    world.run_for(secs(5));
    world
}

/// Has each of `askers` foresee `acts` for each node that it shares all areas with, and then does them. Returns how
/// many routes were foreseen to move, and how many nodes to be cut off.
fn hold_to_forecasts(world: &mut World, acts: &[Act], askers: &[usize], case: u64) -> (usize, usize) {
    let changes: Vec<Change> = acts.iter().map(|act| act.change(&world.plan)).collect();
    let failed: Vec<usize> = acts.iter().filter(|act| act.kind == "fail-node").map(|act| act.node).collect();
    let mut forecasts = Vec::new();
    for &asker in askers {
        let snapshot = world.node(asker).snapshot(world.now);
        for node in world.running().filter(|node| !failed.contains(node)) {
            let forecast = snapshot.what_if(&changes, Some(&name(node)), usize::MAX).unwrap();
            forecasts.push((
                node,
                foreseen(kernel_routes(world, node), &forecast),
                reached(world, node),
                forecast,
            ));
        }
    }
    acts.iter().for_each(|act| act.carry_out(world));
    world.run_for(secs(20));
    for (node, routes, reached_before, forecast) in &forecasts {
        assert_eq!(*routes, kernel_routes(world, *node), "case {case}, r{node}: {acts:?}");
        let mut lost = reached_before - &reached(world, *node);
        lost.retain(|lost| failed.iter().all(|&node| name(node).as_str() != lost));
        assert_eq!(forecast.cut_off, Vec::from_iter(lost), "case {case}, r{node}: {acts:?}");
    }
    forecasts.iter().fold((0, 0), |(moved, cut), (.., it)| (moved + it.changed_total, cut + it.cut_off.len()))
}

#[test]
fn each_forecast_equals_what_then_happens_on_every_node() {
    let (mut moved, mut cut_off) = (0, 0);
    for seed in 0..200 {
        let rng = &mut Rng::with_seed(seed);
        let mut world = used(fabric(rng), rng);
        let acts: Vec<Act> = (0..rng.usize(1..4)).map(|_| Act::draw(&world.plan, &Act::KINDS, rng)).collect();
        let askers = rng.choose_multiple(0..world.hosts.len(), 2);
        let counts = hold_to_forecasts(&mut world, &acts, &askers, seed);
        (moved, cut_off) = (moved + counts.0, cut_off + counts.1);
    }
    assert!(moved > 1000 && cut_off > 100, "{moved} routes moved and {cut_off} nodes were cut off");
}

#[test]
fn a_border_foresees_what_the_other_border_stops_passing_on() {
    let mut moved = 0;
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let mut world = World::converged(two_areas());
        let acts: Vec<Act> = (0..rng.usize(1..3)).map(|_| Act::draw(&world.plan, &Act::KINDS, rng)).collect();
        moved += hold_to_forecasts(&mut world, &acts, &[0, 3], seed).0;
    }
    assert!(moved > 100, "{moved}");
}

#[test]
fn a_sketch_gives_the_forecast_of_the_running_fabric() {
    for seed in 0..40 {
        let rng = &mut Rng::with_seed(seed);
        let world = World::converged(if seed % 4 == 0 { two_areas() } else { fabric(rng) });
        let nodes = world.plan.nodes.iter().enumerate();
        let nodes = nodes.map(|(node, it)| SketchNode {
            name: name(node),
            prefixes: it.prefixes.clone(),
            transit: true,
        });
        let links = world.plan.links.iter().enumerate().map(|(link, it)| {
            let end = |&(node, metric): &(usize, u32)| SketchEnd {
                node,
                interface: format!("eth{link}"),
                metric: Metric::saturating(metric.into()),
            };
            (format!("a{}", it.area).parse().unwrap(), it.ends.iter().map(end).collect())
        });
        let sketch = Sketch { nodes: nodes.collect(), links: links.collect() }.snapshot(world.now).unwrap();
        let changes = [Act::draw(&world.plan, &Act::KINDS, rng).change(&world.plan)];
        for node in world.running() {
            let [on_paper, running] = [&sketch, &world.node(0).snapshot(world.now)].map(|snapshot| {
                let forecast = snapshot.what_if(&changes, Some(&name(node)), usize::MAX).unwrap();
                format!("{:?}", Forecast { notes: Vec::new(), ..forecast })
            });
            assert_eq!(on_paper, running, "seed {seed}, r{node}: {changes:?}");
        }
    }
}

#[test]
fn the_audit_names_just_the_failures_that_cut_some_node_off_from_another() {
    let mut found = 0;
    for seed in 0..150 {
        let rng = &mut Rng::with_seed(seed);
        let world = used(fabric(rng), rng);
        let snapshot = world.node(rng.usize(..world.hosts.len())).snapshot(world.now);
        let audit = snapshot.audit(None, 0).unwrap();
        for (link, node) in world
            .plan
            .links
            .iter()
            .enumerate()
            .flat_map(|(link, it)| it.ends.iter().map(move |end| (link, end.0)))
        {
            for kind in ["fail-node", "fail-link"] {
                let changes = [Act { kind, node, link, metric: 0 }.change(&world.plan)];
                let mut others = world.running().filter(|&other| kind == "fail-link" || other != node);
                let cuts = others
                    .any(|it| !snapshot.what_if(&changes, Some(&name(it)), 0).unwrap().cut_off.is_empty());
                let is_cable = world.plan.links[link].ends.len() == 2;
                let listed = audit.weaknesses.iter().any(|it| match &it.interface {
                    None => kind == "fail-node" && it.node == name(node).as_str(),
                    Some(interface) => {
                        kind == "fail-link"
                            && *interface == format!("eth{link}")
                            && (is_cable || it.node == name(node).as_str())
                    }
                });
                assert_eq!(listed, cuts, "seed {seed}: {changes:?}");
                assert_eq!(
                    !snapshot.separated_by(&changes).unwrap().is_empty(),
                    cuts,
                    "seed {seed}: {changes:?}"
                );
                found += usize::from(cuts);
            }
        }
    }
    assert!(found > 300, "{found}");
}

#[test]
fn a_drain_has_settled_only_when_a_slow_neighbour_has_moved() {
    let mut world = World::converged(Plan::ring(6));
    world.hosts[0].fib_delay = secs(3);
    world.intend(1, |intent| intent.drain = Drain::Hard);
    let settling = world.with_node(1, |node, now| node.begin_settling(now)).unwrap();
    let took = world
        .run_until(secs(30), |world| ensure(world.node(1).has_settled(settling, world.now), "not settled"));
    assert!(took >= secs(3), "{took:?}");
    for node in [0, 2] {
        let through: Vec<Prefix> = kernel_routes(&world, node)
            .into_iter()
            .filter_map(|(prefix, hops)| hops.iter().any(|(neighbor, _)| neighbor == "r1").then_some(prefix))
            .collect();
        assert_eq!(through, [Plan::loopback(1)]);
    }
}
