//! What it costs to learn other programs' routes, and to ignore them.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use weft_netns_tests::{Lab, Node, bulk_prefixes};

use crate::scale::await_look;

const RULE: &str = "learn = [{ protocols = ['bgp'] }]";
const COUNT: usize = 100_000;

fn add_routes(node: &Node, protocol: &str) {
    let commands =
        bulk_prefixes(COUNT).into_iter().map(|it| format!("route add blackhole {it} proto {protocol}\n"));
    node.netns.ip_batch(&String::from_iter(commands)).unwrap();
}

/// The time from `act` until the first two nodes of `lab` have `change` more routes.
fn time(lab: &Lab, change: isize, act: impl FnOnce()) -> Duration {
    let counts = || ["r0", "r1"].map(|name| lab.node(name).route_count() as isize);
    let (expected, began) = (counts().map(|count| count + change), Instant::now());
    act();
    await_look("the routes", || counts() == expected);
    began.elapsed()
}

fn report<const N: usize>(what: &str, mut times: [Duration; N]) {
    times.sort();
    println!("{what}: {:.2?} ({:.2?} to {:.2?})", times[N / 2], times[0], times[N - 1]);
}

pub(crate) fn run(weft: &Path) {
    let line = |settings| Lab::line(3).binary(weft).config("r2", settings).converged();
    let rounds = [(); 3].map(|()| {
        let lab = line("");
        let file = lab.node("r2").write("bulk", bulk_prefixes(COUNT).join("\n"));
        let advertise = format!("prefix advertise --file {}", file.display());
        let advertised = time(&lab, COUNT as isize, || drop(lab.node("r2").cli(&advertise)));
        drop(lab);

        let lab = line("");
        add_routes(&lab.node("r2"), "bgp");
        lab.node("r2").configure(RULE);
        (advertised, time(&lab, COUNT as isize, || drop(lab.node("r2").cli("reload"))))
    });
    report("100,000 routes from `weft prefix`", rounds.map(|round| round.0));
    report("the same, learnt", rounds.map(|round| round.1));

    let lab = line(RULE);
    let origin = lab.node("r2");
    origin.netns.ip_batch("link add up0 up type veth peer name far0\nlink set far0 up\n").unwrap();
    let route =
        |verb| drop(origin.ip(&format!("route {verb} 2001:db8:1::/48 via fe80::1 dev up0 proto bgp")));
    let withdrawals = [(); 9].map(|()| {
        time(&lab, 1, || route("add"));
        let deleted = time(&lab, -1, || route("delete"));
        time(&lab, 1, || route("add"));
        let lost = time(&lab, -1, || drop(origin.ip("link set far0 down")));
        route("delete");
        origin.ip("link set far0 up");
        (deleted, lost)
    });
    report("gone from two kernels after a deletion", withdrawals.map(|it| it.0));
    report("after a loss of carrier", withdrawals.map(|it| it.1));
    drop(lab);

    for (what, settings) in [("with no rule", ""), ("with a rule for another protocol", RULE)] {
        let lab = line(settings);
        let before = lab.node("r2").usage().cpu;
        add_routes(&lab.node("r2"), "ospf");
        println!("CPU time for 100,000 foreign routes {what}: {:.1?}", lab.node("r2").usage().cpu - before);
    }
}
