//! What fast reroute covers and costs, and what echo probes cost.

use std::{
    net::Ipv6Addr,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use prost::Message;
use weft_core::{AreaId, config::Config, decision::Decision};
use weft_fib::{Fib, Netlink};
use weft_netns_tests::{Lab, Node};
use weft_proto::{
    Prefix,
    wire::routing::{Adjacency, AdjacencyDb, PrefixDb, PrefixSet},
};
use weft_tests::{LinkPlan, Plan, World, frozen};

const NEIGHBORS: u32 = 64;
/// The other nodes are a torus of 27 by 37.
const OTHERS: u32 = 999;
const COLUMNS: u32 = 37;

/// Runs the map in the simulator, which also follows packets through each failure.
pub(crate) fn coverage(source: &str) {
    let topology = Lab::load(source).topology().clone();
    let mut plan = Plan::new(topology.nodes.len(), []).with("fib.fast_reroute = true");
    let links = topology.links.iter().map(|link| link.ends.iter().map(|end| (end.node, end.metric.get())));
    plan.links = links.map(|ends| LinkPlan { ends: ends.collect(), area: 0 }).collect();
    let [plain, labelled] = [false, true].map(|on| {
        let world = World::converged(plan.clone().with(&format!("segment_routing.enabled = {on}")));
        frozen::check(&world).unwrap();
        let all = Vec::from_iter(world.running().map(|node| world.node(node).decision().coverage()));
        let protected: usize = all.iter().map(|it| it.by_ecmp + it.by_standby.v4 + it.by_standby.v6).sum();
        100.0 * protected as f64 / all.iter().map(|it| it.routed).sum::<usize>() as f64
    });
    let (nodes, links) = (plan.nodes.len(), plan.links.len());
    println!(
        "{source}: {nodes} nodes, {links} links; protected: {plain:.1}%, and {labelled:.1}% with segment routing"
    );
}

fn star(leaves: u32) -> weft_netns_tests::Plan {
    let links = Vec::from_iter((1..=leaves).map(|leaf| format!("hub leaf{leaf}")));
    Lab::links(&Vec::from_iter(links.iter().map(String::as_str)))
}

/// The links of `node`, less the one to `lost`. Node 0 has one to every fifteenth of the others, on `interfaces`.
fn adjacencies(node: u32, interfaces: &[u32], lost: Option<u32>) -> AdjacencyDb {
    let spoke = |index: u32| 1 + 15 * index;
    let index_at = |from: u32, to: u32| if from == 0 { interfaces[(to / 15) as usize] } else { to + 1 };
    let around =
        [1, OTHERS - 1, COLUMNS, OTHERS - COLUMNS].map(|step| 1 + (node + OTHERS - 1 + step) % OTHERS);
    let others: Vec<u32> = match node {
        0 => (0..NEIGHBORS).map(spoke).collect(),
        _ => {
            around.into_iter().chain((0..NEIGHBORS).any(|index| spoke(index) == node).then_some(0)).collect()
        }
    };
    let adjacencies = others.into_iter().filter(|&other| Some(other) != lost).map(|other| Adjacency {
        neighbor: format!("n{other}"),
        ifindex: index_at(node, other),
        remote_ifindex: index_at(other, node),
        metric: 10 + (node * other + node + other) % 17,
        address: Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 1, other as u16).octets().to_vec().into(),
        ..Adjacency::default()
    });
    AdjacencyDb { adjacencies: adjacencies.collect(), ..AdjacencyDb::default() }
}

/// Runs Decision and the FIB of the hub alone, on the real kernel, and takes its links away one by one.
pub(crate) fn standbys() {
    let lab = star(NEIGHBORS).build();
    let hub = lab.node("hub");
    let links = hub.ip_json("link show type veth");
    let interfaces = Vec::from_iter(links.iter().map(|link| link["ifindex"].as_u64().unwrap() as u32));
    for on in [false, true] {
        hub.netns.run(|| time_failures(on, &interfaces)).unwrap();
    }
}

fn time_failures(fast_reroute: bool, interfaces: &[u32]) {
    let text = format!(
        "node = 'n0'\ninterfaces = []\ninsecure = true\ndecision.ordered_step = '0s'\nfib.fast_reroute = {fast_reroute}"
    );
    let config = Config::parse(Path::new("hub"), &text, &Default::default()).unwrap();
    let (area, mut now) = (AreaId::default(), Instant::now());
    let mut decision = Decision::new(&config, now);
    let mut fib = Fib::new(config.fib(), Netlink::open(&config.fib()).unwrap(), now).unwrap();
    for node in 1..=OTHERS {
        let mut packed = Vec::new();
        Plan::loopback(node as usize).pack(&mut packed);
        let prefixes = PrefixDb { sets: vec![PrefixSet { attributes: None, prefixes: packed.into() }] };
        let db = adjacencies(node, interfaces, None);
        decision.key_changed(area, &format!("adj:n{node}"), Some(&db.encode_to_vec().into()));
        decision.key_changed(area, &format!("prefix:n{node}:0"), Some(&prefixes.encode_to_vec().into()));
    }
    let (mut sequence, mut reroutes, mut steps) = (0, Vec::new(), Vec::new());
    for lost in (0..=10).flat_map(|round| [None, Some(1 + 15 * round)]) {
        decision.set_own(area, &adjacencies(0, interfaces, lost));
        now += Duration::from_secs(1);
        for step in 0.. {
            sequence += 1;
            let began = Instant::now();
            let update = decision.update(sequence, now);
            let computed = began.elapsed();
            fib.update(update, now);
            decision.acknowledged(sequence);
            match (lost, step) {
                (None, _) => {}
                (_, 0) => reroutes.push(began.elapsed()),
                _ => steps.push([computed, began.elapsed() - computed]),
            }
            let Some(due) = decision.deadline(now) else { break };
            now = now.max(due);
        }
    }
    assert!(
        decision.has_route(Prefix::containing([10, 0, 0, 1].into(), 32).unwrap())
            && fib.status().routes.installed == 999
    );
    reroutes.sort();
    println!(
        "fast_reroute = {fast_reroute}: a reroute takes {:.2?}, from the loss of a neighbour until the kernel has it",
        reroutes[5]
    );
    for (index, part) in ["Decision", "the FIB"].into_iter().enumerate().filter(|_| fast_reroute) {
        let mut times = Vec::from_iter(steps.iter().map(|step| step[index]));
        times.sort();
        let (total, most, usual) =
            (times.iter().sum::<Duration>() / 11, times[times.len() - 1], times[times.len() * 99 / 100]);
        println!(
            "  the standbys then take {part} {total:.2?} in {} steps; 99% take at most {usual:.2?}, the longest {most:.2?}",
            times.len() / 11
        );
    }
    fib.remove_all(now).unwrap();
}

pub(crate) fn probes(weft: &Path, time: Duration) {
    let lab = star(16).binary(weft).config_all("bfd.enabled = true").converged();
    let hub = lab.node("hub");
    let before = hub.usage().cpu;
    thread::sleep(time);
    let share = 100.0 * (hub.usage().cpu - before).as_secs_f64() / time.as_secs_f64();
    let neighbors = hub.json("neighbors");
    assert!(neighbors.as_array().unwrap().iter().all(|neighbor| neighbor["bfd"] == "up"), "{neighbors}");
    let lost: usize =
        lab.nodes().iter().map(Node::log).map(|log| log.matches("adjacency lost").count()).sum();
    println!("16 links for {time:?}: the hub took {share:.1}% of a core, and {lost} adjacencies ended");
    assert_eq!(lost, 0);
}
