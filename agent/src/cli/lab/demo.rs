//! `weft lab demo`: routes, traffic and a link failure, in a lab that lasts a few seconds.

use std::{
    fmt::Display,
    path::Path,
    slice,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::{Patience, progress::milliseconds, transient};
use crate::cli::output::{self, Style};
use weft_lab::{
    oracle::{self, Faults},
    probe::{Course, Probe},
    table::Table,
    testbed::Testbed,
    topology::{Topology, loopback_v6},
};

const ROUTES_SHOWN: usize = 12;
/// Enough packets to stand out from the agents' own on the link counters.
const SAMPLE: usize = 500;
const DELIVERY_TIME: Duration = Duration::from_secs(20);

/// Tells the story as it happens, unless the user wants only the JSON at the end.
struct Narrator {
    silent: bool,
}

impl Narrator {
    fn heading(&self, text: impl Display) -> Result<()> {
        self.say(format_args!("\n{}", output::paint(Style::Heading, &text.to_string())))
    }

    fn say(&self, text: impl Display) -> Result<()> {
        if self.silent { Ok(()) } else { output::line(text) }
    }
}

pub(super) fn demo(source: &Path, patience: Patience, json: bool) -> Result<()> {
    let topology = super::load_topology(source)?;
    let (from, to) = far_apart(&topology).context("the demo needs a topology with a link")?;
    let (nodes, links) = (topology.nodes.len(), topology.links.len());
    let (sender, receiver) = (topology.nodes[from].name.clone(), topology.nodes[to].name.clone());
    let narrator = Narrator { silent: json };

    narrator.say(format_args!(
        "Starting {nodes} routers with {links} links, each in its own network namespace."
    ))?;
    let began = Instant::now();
    let mut testbed = transient::start(topology)?;
    transient::converge(&mut testbed, patience)?;
    let converged = began.elapsed();
    narrator.say(format_args!(
        "Built, and every kernel has every route, after {:.2} s.",
        converged.as_secs_f64()
    ))?;

    narrator.heading(format_args!("Routes in the kernel of {sender}"))?;
    let routes = testbed.table(from)?;
    if !json {
        show_routes(&routes)?;
    }

    narrator.heading(format_args!("Sending about 2,000 UDP packets a second from {sender} to {receiver}"))?;
    let probe = Probe::start(&Course {
        from: testbed.fabric.netns(from),
        source: loopback_v6(from).into(),
        to: slice::from_ref(testbed.fabric.netns(to)),
        destination: loopback_v6(to).into(),
        flows: 1,
    })?;
    let cut = match link_with_a_detour(&testbed, &probe, from, to)? {
        Some((link, node)) => {
            let cut = testbed.topology.describe(link);
            narrator.say(format_args!("Cutting {cut}, which carries them."))?;
            testbed.set_end(link, node, false)?;
            ensure!(probe.delivers_after(SAMPLE, DELIVERY_TIME)?, "the traffic did not return after the cut");
            transient::converge(&mut testbed, patience)?;
            Some(cut)
        }
        None => {
            narrator.say("No link on their path has a way round it, so none is cut.")?;
            None
        }
    };
    let report = probe.finish()?;
    let (sent, lost, gap_ms) = (report.sent, report.lost, milliseconds(report.gap));
    let gap =
        if lost == 0 { "no gap that the probe could see".into() } else { format!("a gap of {gap_ms} ms") };
    narrator.say(output::paint(Style::Good, &format!("Lost {lost} of {sent} packets: {gap}.")))?;

    drop(testbed);
    if json {
        return output::json(&json!({
            "nodes": nodes,
            "links": links,
            "converged_ms": milliseconds(converged),
            "from": sender,
            "to": receiver,
            "routes": routes,
            "cut": cut,
            "sent": sent,
            "lost": lost,
            "gap_ms": gap_ms,
        }));
    }
    output::line("\nThe lab is gone. For one that stays, run `weft lab up --web`.")
}

/// A node at the edge of the largest island, and the node that is farthest from it.
fn far_apart(topology: &Topology) -> Option<(usize, usize)> {
    let costs = |from| {
        let paths = oracle::shortest_paths(topology, &Faults::default(), from);
        paths
            .into_iter()
            .enumerate()
            .filter_map(|(node, paths)| Some((paths?.cost, node)))
            .collect::<Vec<_>>()
    };
    let (mut seen, mut largest) = (vec![false; topology.nodes.len()], Vec::new());
    while let Some(unseen) = seen.iter().position(|seen| !seen) {
        let island: Vec<usize> = costs(unseen).into_iter().map(|(_, node)| node).collect();
        for &node in &island {
            seen[node] = true;
        }
        largest = if island.len() > largest.len() { island } else { largest };
    }
    let from = largest.into_iter().min_by_key(|&node| topology.ends_of(node).count())?;
    let (_, to) = costs(from).into_iter().max()?;
    (to != from).then_some((from, to))
}

/// Among the link ends that send the probe's packets and can be done without, the one farthest from
/// the sender. The news of its failure has the longest way back.
fn link_with_a_detour(
    testbed: &Testbed,
    probe: &Probe,
    from: usize,
    to: usize,
) -> Result<Option<(usize, usize)>> {
    let topology = &testbed.topology;
    let counters = || {
        (0..topology.nodes.len()).map(|node| testbed.fabric.netns(node).packets()).collect::<Result<Vec<_>>>()
    };
    let before = counters()?;
    ensure!(probe.delivers_after(SAMPLE, DELIVERY_TIME)?, "the routes are right, but no packet arrives");
    let after = counters()?;
    let paths = oracle::shortest_paths(topology, &Faults::default(), from);
    let mut candidates = Vec::new();
    for (node, paths) in paths.iter().enumerate() {
        let Some(paths) = paths else { continue };
        for (number, link) in topology.links.iter().enumerate() {
            let Some(end) = link.end_at(node) else { continue };
            let [before, after] =
                [&before, &after].map(|all| all[node].get(&end.interface).map_or(0, |end| end.sent));
            let without = || Faults { down: [(number, node)].into(), ..Faults::default() };
            if after >= before + SAMPLE as u64
                && oracle::shortest_paths(topology, &without(), from)[to].is_some()
            {
                candidates.push((paths.cost, number, node));
            }
        }
    }
    Ok(candidates.into_iter().max().map(|(_, link, node)| (link, node)))
}

fn show_routes(routes: &Table) -> Result<()> {
    let family = |v6| routes.iter().filter(move |(prefix, _)| prefix.is_ipv6() == v6).take(ROUTES_SHOWN / 2);
    let rows: Vec<_> = family(true)
        .chain(family(false))
        .map(|(prefix, hops)| {
            [prefix.to_string(), hops.iter().map(ToString::to_string).collect::<Vec<_>>().join("  ")]
        })
        .collect();
    let hidden = routes.len() - rows.len();
    output::table(["PREFIX", "NEXT HOPS"], rows)?;
    if hidden > 0 { output::line(format_args!("and {hidden} more")) } else { Ok(()) }
}
