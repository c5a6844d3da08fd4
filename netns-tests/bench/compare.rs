//! The scenarios that every router runs.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    net::Ipv6Addr,
    path::Path,
    slice, thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use weft_lab::{oracle, table};
use weft_netns_tests::{Lab, Node, Table, Traffic, bulk_prefixes};

use crate::{
    report::{Figure, Report},
    router::{Kind, Router},
};

const TIME_LIMIT: Duration = Duration::from_secs(90);
/// The rest between two looks at a kernel, and so the resolution of a time.
const LOOK: Duration = Duration::from_millis(2);
/// Time for a router to finish its housekeeping before its memory is read.
const REST: Duration = Duration::from_secs(2);
/// Packets to send after a cut. An outage need not begin at once, nor be the only one.
const AFTERMATH: usize = 2000;

#[derive(Args)]
pub(crate) struct Options {
    /// How often to run each scenario on each router
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// The routers
    #[arg(long, value_delimiter = ',', default_value = "weft,bird-bgp,bird-ospf,frr-ospf")]
    routers: Vec<Kind>,
    /// The scenarios
    #[arg(long, value_delimiter = ',', default_value = "cold-start,link-failure,bulk")]
    scenarios: Vec<Scenario>,
    /// The prefixes of the bulk scenario
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=4_000_000))]
    prefixes: u32,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Scenario {
    ColdStart,
    LinkFailure,
    Bulk,
}

type Figures = Vec<(Figure, f64)>;

pub(crate) fn run(options: &Options, weft: &Path) -> Result<()> {
    let mut report = Report::default();
    for scenario in &options.scenarios {
        let mut routers = options.routers.clone();
        // The routers take turns, so that a machine whose speed drifts treats them alike.
        for round in 1..=options.rounds {
            routers.retain(|&kind| {
                eprintln!("{scenario:?}, round {round}: {}", kind.name());
                let figures = match scenario {
                    Scenario::ColdStart => cold_start(kind, weft),
                    Scenario::LinkFailure => link_failure(kind, weft),
                    Scenario::Bulk => bulk(kind, weft, options.prefixes as usize),
                };
                report.add(kind, &format!("{scenario:?}, round {round}"), figures)
            });
        }
    }
    print!("{report}");
    ensure!(!report.has_failed(Kind::Weft), "Weft did not complete every scenario");
    Ok(())
}

/// A lab with one kind of router in every node.
struct Field<'a> {
    lab: &'a Lab,
    kind: Kind,
    nodes: Vec<Node<'a>>,
    routers: Vec<Box<dyn Router>>,
}

impl<'a> Field<'a> {
    /// The node called `origin` has `bulk` ready.
    fn new(lab: &'a Lab, kind: Kind, bulk: &[String]) -> Result<Self> {
        let nodes = lab.nodes();
        let routers =
            nodes.iter().map(|node| kind.set_up(lab, node, if node.name == "origin" { bulk } else { &[] }));
        let routers = routers.collect::<Result<_>>()?;
        lab.faults().absent.clear();
        // The kernel finishes bringing links up in the background, and tears the last lab down there too.
        thread::sleep(Duration::from_secs(1));
        Ok(Self { lab, kind, nodes, routers })
    }

    fn wait(&mut self, what: &str, rest: Duration, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
        let began = Instant::now();
        while !holds()? {
            self.routers
                .iter_mut()
                .zip(&self.nodes)
                .try_for_each(|(router, node)| router.pids(node).map(drop))?;
            ensure!(began.elapsed() < TIME_LIMIT, "no {what} within {TIME_LIMIT:?}");
            thread::sleep(rest);
        }
        Ok(())
    }

    /// Returns the time from the first launch until every kernel has a route to every node. The routes
    /// must then become the exact shortest paths.
    fn start(&mut self) -> Result<Duration> {
        let (began, nodes) = (Instant::now(), self.nodes.clone());
        self.routers.iter_mut().zip(&nodes).try_for_each(|(router, node)| router.start(node))?;
        for node in &nodes {
            self.wait("route to every node", LOOK, || Ok(loopbacks_known(node)? == nodes.len()))?;
        }
        let time = began.elapsed();
        self.await_shortest_paths()?;
        Ok(time)
    }

    fn await_shortest_paths(&mut self) -> Result<()> {
        let interfaces = |table: Table| -> BTreeMap<_, BTreeSet<_>> {
            let v6 = table.into_iter().filter(|(prefix, _)| prefix.is_ipv6());
            let routes = v6.map(|(prefix, hops)| {
                (prefix, hops.into_iter().map(|hop| hop.interface).collect::<BTreeSet<_>>())
            });
            routes.filter(|(_, interfaces)| !interfaces.contains("lo")).collect()
        };
        let protocol = self.kind.protocol();
        for node in self.nodes.clone() {
            let testbed = self.lab.testbed();
            let right = interfaces(oracle::expected(&testbed.topology, &testbed.faults, node.index));
            drop(testbed);
            self.wait("exact shortest paths", 50 * LOOK, || {
                Ok(interfaces(table::read(&node.netns, 254, protocol)?) == right)
            })?;
        }
        Ok(())
    }

    fn pss_mib(&mut self, node: usize) -> Result<f64> {
        self.routers[node].pss_mib(&self.nodes[node])
    }

    /// The gap in one flow from `sender` to `address` at `origin` when the link before `origin` fails.
    fn gap_ms(&mut self, address: Ipv6Addr, detour: &str) -> Result<f64> {
        let (sender, origin) = (self.lab.node("sender"), self.lab.node("origin"));
        let traffic = Traffic::start(&sender, address.into(), slice::from_ref(&origin.netns), 1);
        self.lab.link_down("transit", "origin");
        traffic.flow(AFTERMATH);
        let detour = format!("dev {} ", self.lab.interface("sender", detour));
        self.wait("detour", 50 * LOOK, || {
            Ok(sender
                .netns
                .ip(&["route", "get", &address.to_string()])
                .is_ok_and(|route| route.contains(&detour)))
        })?;
        traffic.flow(AFTERMATH);
        Ok(traffic.finish().gap.as_secs_f64() * 1e3)
    }
}

/// Reads `/proc`, since starting `ip` for each look would slow the routers down.
pub(crate) fn loopbacks_known(node: &Node) -> Result<usize> {
    let routes = node.netns.run(|| fs::read_to_string("/proc/thread-self/net/ipv6_route"))??;
    let destinations = routes.lines().filter_map(|line| line.strip_prefix("20010db800ff")?.split(' ').next());
    Ok(destinations.collect::<BTreeSet<_>>().len())
}

fn cold_start(kind: Kind, weft: &Path) -> Result<Figures> {
    let lab = Lab::clos(4, 16).binary(weft).build();
    let mut field = Field::new(&lab, kind, &[])?;
    let time = field.start()?;
    thread::sleep(REST);
    let count = field.nodes.len();
    let memory = (0..count).map(|node| field.pss_mib(node)).sum::<Result<f64>>()?;
    Ok(vec![(Figure::ColdStart, time.as_secs_f64()), (Figure::IdleMemory, memory / count as f64)])
}

fn ipv6(node: &Node) -> Ipv6Addr {
    weft_lab::topology::loopback_v6(node.index)
}

fn link_failure(kind: Kind, weft: &Path) -> Result<Figures> {
    let ring = ["sender transit", "transit origin", "origin far", "far middle", "middle near", "near sender"];
    let lab = Lab::links(&ring).binary(weft).build();
    let mut field = Field::new(&lab, kind, &[])?;
    field.start()?;
    thread::sleep(kind.settling_time());
    let gap = field.gap_ms(ipv6(&lab.node("origin")), "near")?;
    field.await_shortest_paths()?;
    Ok(vec![(Figure::FailureGap, gap)])
}

fn bulk(kind: Kind, weft: &Path, count: usize) -> Result<Figures> {
    let square = ["sender transit", "transit origin", "sender spare =15", "spare origin"];
    let (lab, prefixes) = (Lab::links(&square).binary(weft).build(), bulk_prefixes(count));
    let mut field = Field::new(&lab, kind, &prefixes)?;
    field.start()?;
    thread::sleep(kind.settling_time());

    let origin = lab.node("origin");
    let receivers = ["sender", "transit", "spare"].map(|name| (lab.node(name).route_count(), lab.node(name)));
    let began = Instant::now();
    field.routers[origin.index].advertise(&origin)?;
    for (before, node) in &receivers {
        field.wait("complete table", LOOK, || Ok(node.route_count() >= before + count))?;
    }
    let time = began.elapsed();
    thread::sleep(REST);
    let memory = field.pss_mib(lab.node("sender").index)?;

    // As an address, every router would advertise it by itself, apart from the bulk.
    let address = prefixes[count * 2 / 3].replace("/64", "1");
    origin.ip(&format!("route add local {address} dev lo"));
    let gap = field.gap_ms(address.parse()?, "spare")?;
    Ok(vec![(Figure::Install, time.as_secs_f64()), (Figure::BulkMemory, memory), (Figure::BulkGap, gap)])
}
