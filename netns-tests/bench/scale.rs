//! Weft alone: many agents, many prefixes, and nothing to do.

use std::{
    path::Path,
    thread,
    time::{Duration, Instant},
};

use weft_netns_tests::{Lab, Node, PATIENCE, Plan, bulk_prefixes, wait_within};

use crate::field::loopbacks_known;

/// Time for an agent to finish its housekeeping before it is measured.
const REST: Duration = Duration::from_secs(3);

pub(crate) fn await_look(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < 10 * PATIENCE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

fn mib(kib: u64) -> f64 {
    kib as f64 / 1024.0
}

fn adjacencies_lost(nodes: &[Node]) -> u64 {
    nodes.iter().map(Node::adjacencies_lost).sum()
}

pub(crate) fn agents(plan: Plan, failures: usize) {
    let topology = plan.topology().clone();
    assert_eq!(topology.islands(), 1, "this scenario needs a connected topology");
    let lab = plan.build();
    let (nodes, began) = (lab.nodes(), Instant::now());
    lab.start_all();
    nodes.iter().for_each(|node| await_look("every route", || loopbacks_known(node).unwrap() == nodes.len()));
    let (count, links) = (nodes.len(), topology.links.len());
    println!("{count} agents, {links} links: every kernel reaches every node after {:.2?}", began.elapsed());
    lab.converge();
    let memory = nodes.iter().map(|node| node.usage().pss_kib).sum::<u64>() / count as u64;
    let at_start = adjacencies_lost(&nodes);
    println!("all tables exact; {:.1} MiB a node (PSS); {at_start} adjacencies lost", mib(memory));

    let mut cables: Vec<_> =
        topology.links.iter().enumerate().filter(|(_, link)| link.ends.len() == 2).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut cables);
    cables.truncate(failures);
    for (number, link) in &cables {
        lab.testbed().set_end(*number, link.ends[0].node, false).unwrap();
        lab.await_routes();
        println!("all tables exact after cutting {}", topology.describe(*number));
    }
    let cut = 2 * cables.len() as u64;
    let lost = wait_within(PATIENCE, "the cut adjacencies to end", || {
        Some(adjacencies_lost(&nodes) - at_start).filter(|&lost| lost >= cut).ok_or("some remain")
    });
    println!("adjacencies lost besides the {cut} on the cut links: {}", lost - cut);
    assert_eq!(at_start + lost - cut, 0, "an adjacency on a working link was lost");
}

pub(crate) fn prefixes(weft: &Path, count: usize) {
    let [(short, small), (long, large)] = [count / 10, count].map(|count| load(weft, count));
    println!(
        "ten times the prefixes: {:.1} times the time, {:.1} times the memory",
        long / short,
        large / small
    );
}

/// The seconds that `count` prefixes take to reach two kernels, and the MiB of the far agent.
fn load(weft: &Path, count: usize) -> (f64, f64) {
    let lab = Lab::line(3).binary(weft).converged();
    let (nodes, origin) = (lab.nodes(), lab.node("r2"));
    let before: Vec<_> = nodes[..2].iter().map(|node| (node, node.route_count())).collect();
    let await_routes = |added| {
        await_look("the routes", || before.iter().all(|(node, count)| node.route_count() >= count + added))
    };
    let file = origin.write("bulk", bulk_prefixes(count).join("\n"));
    let began = Instant::now();
    origin.cli(&format!("prefix advertise --file {}", file.display()));
    await_routes(count);
    let time = began.elapsed().as_secs_f64();
    thread::sleep(REST);
    let [far, own] = [&nodes[0], &origin].map(|node| mib(node.usage().pss_kib));

    let sent =
        || origin.ip_json("-statistics link show dev eth1")[0]["stats64"]["tx"]["bytes"].as_u64().unwrap();
    let (quiet, began) = (sent(), Instant::now());
    origin.cli("prefix advertise 2001:db8:1::/48");
    await_routes(count + 1);
    let (one_more, bytes, lost) = (began.elapsed(), sent() - quiet, adjacencies_lost(&nodes));
    println!("{count} prefixes: {time:.2} s; PSS {far:.1} MiB at a receiver, {own:.1} MiB at the origin");
    println!("  one more: {bytes} bytes on the link, {one_more:.1?}; adjacencies lost: {lost}");
    assert_eq!(lost, 0, "an adjacency was lost under the load");
    (time, far)
}

pub(crate) fn withdrawal(weft: &Path) {
    let cycle = ["ca a @red", "a ab @red", "ab b @green", "b bc @green", "bc c @blue", "c ca @blue"];
    let lab = Lab::links(&cycle).binary(weft).converged();
    let (nodes, origin, prefix) = (lab.nodes(), lab.node("a"), ["2001:db8:1::/48"]);
    let counts = || nodes.iter().map(Node::route_count).collect::<Vec<_>>();
    let without = counts();
    let mut times = [Duration::ZERO; 9].map(|_| {
        origin.advertise(&prefix);
        lab.await_routes();
        let began = Instant::now();
        origin.withdraw(&prefix);
        await_look("the withdrawal", || counts() == without);
        let time = began.elapsed();
        lab.await_routes();
        time
    });
    times.sort();
    let [least, .., most] = times;
    println!("gone from every kernel after {:.1?} ({least:.1?} to {most:.1?})", times[times.len() / 2]);
}

pub(crate) fn idle(weft: &Path, time: Duration) {
    let lab = Lab::links(&["a b", "b c", "c a", "a leaf"]).binary(weft).converged();
    thread::sleep(REST);
    let nodes = ["leaf", "b", "a"].map(|name| lab.node(name));
    let counts = |node: &Node| {
        let links = node.netns.packets().unwrap();
        let (sent, received) =
            (links.values().map(|link| link.sent), links.values().map(|link| link.received));
        [node.usage().wakeups, sent.sum(), received.sum()]
    };
    let before = nodes.each_ref().map(counts);
    thread::sleep(time);
    for (node, before) in nodes.iter().zip(before) {
        let after = counts(node);
        let [wakeups, sent, received] =
            [0, 1, 2].map(|index| (after[index] - before[index]) as f64 / time.as_secs_f64());
        let links = lab.testbed().topology.ends_of(node.index).count();
        println!(
            "links: {links}; a second: {wakeups:.1} wake-ups, {sent:.1} packets sent, {received:.1} received"
        );
    }
}
