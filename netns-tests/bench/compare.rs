//! The scenarios that every router runs.

use std::{
    net::Ipv6Addr,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use weft_netns_tests::{Lab, Node, bulk_prefixes};

use crate::{
    crowded,
    field::{Field, LOOK},
    report::{Figure, Report},
    router::Kind,
};

/// Time for a router to finish its housekeeping before its memory is read.
pub(crate) const REST: Duration = Duration::from_secs(2);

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
    /// The size of the crowded scenarios, in percent
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=1000))]
    crowd: u32,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Scenario {
    ColdStart,
    LinkFailure,
    Bulk,
    CrowdedTable,
    CrowdedBurst,
    CrowdedLinks,
}

pub(crate) type Figures = Vec<(Figure, f64)>;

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
                    Scenario::CrowdedTable => crowded::table(kind, weft, options.crowd),
                    Scenario::CrowdedBurst => crowded::link_burst(kind, weft, options.crowd),
                    Scenario::CrowdedLinks => crowded::link_churn(kind, weft, options.crowd),
                };
                report.add(kind, &format!("{scenario:?}, round {round}"), figures)
            });
        }
    }
    print!("{report}");
    ensure!(!report.has_failed(Kind::Weft), "Weft did not complete every scenario");
    Ok(())
}

fn cold_start(kind: Kind, weft: &Path) -> Result<Figures> {
    let lab = Lab::clos(4, 16).binary(weft).build();
    let mut field = Field::new(&lab, kind, &[])?;
    let time = field.start()?;
    thread::sleep(REST);
    let count = lab.nodes().len();
    let memory = (0..count).map(|node| field.pss_mib(node)).sum::<Result<f64>>()?;
    Ok(vec![(Figure::ColdStart, time.as_secs_f64()), (Figure::IdleMemory, memory / count as f64)])
}

pub(crate) fn ipv6(node: &Node) -> Ipv6Addr {
    weft_lab::topology::loopback_v6(node.index)
}

fn link_failure(kind: Kind, weft: &Path) -> Result<Figures> {
    let ring = ["sender transit", "transit origin", "origin far", "far middle", "middle near", "near sender"];
    let lab = Lab::links(&ring).binary(weft).build();
    let mut field = Field::new(&lab, kind, &[])?;
    field.start()?;
    thread::sleep(kind.settling_time());
    let gap = field.gap_ms(ipv6(&lab.node("origin")), "near", || {})?;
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
    field.advertise(origin.index)?;
    for (before, node) in &receivers {
        field.wait("complete table", LOOK, || Ok(node.route_count() >= before + count))?;
    }
    let time = began.elapsed();
    thread::sleep(REST);
    let memory = field.pss_mib(lab.node("sender").index)?;

    // As an address, every router would advertise it by itself, apart from the bulk.
    let address = prefixes[count * 2 / 3].replace("/64", "1");
    origin.ip(&format!("route add local {address} dev lo"));
    let gap = field.gap_ms(address.parse()?, "spare", || {})?;
    Ok(vec![(Figure::Install, time.as_secs_f64()), (Figure::BulkMemory, memory), (Figure::BulkGap, gap)])
}
