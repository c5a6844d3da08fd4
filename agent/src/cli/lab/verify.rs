//! `weft lab verify`: every kernel's table against the oracle, while links fail one by one and come back.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;

use super::{Patience, progress, transient};
use crate::cli::output;
use weft_lab::testbed::Testbed;

#[derive(clap::Args)]
pub(super) struct VerifyArgs {
    /// A generator or a file
    topology: PathBuf,
    /// How many links to cut, each on top of the last
    #[arg(long, default_value_t = 5, value_name = "COUNT")]
    failures: usize,
    /// Chooses the links
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    patience: Patience,
}

pub(super) fn verify(args: &VerifyArgs, json: bool) -> Result<()> {
    let topology = super::load_topology(&args.topology)?;
    let (nodes, links, exact) = (topology.nodes.len(), topology.links.len(), topology.areas().len() <= 1);
    let mut victims: Vec<_> = topology.links.iter().map(|link| link.ends[0].node).enumerate().collect();
    fastrand::Rng::with_seed(args.seed).shuffle(&mut victims);
    victims.truncate(args.failures);

    let mut steps = Vec::new();
    let mut judge = |testbed: &mut Testbed, step: String| {
        let time = transient::converge(testbed, args.patience).with_context(|| format!("after {step}"))?;
        steps.push(json!({ "after": step, "converged_ms": progress::milliseconds(time) }));
        if json {
            Ok(())
        } else {
            output::line(format_args!("ok {:6.2} s  after {step}", time.as_secs_f64()))
        }
    };
    let mut testbed = transient::start(topology)?;
    judge(&mut testbed, "the start".into())?;
    for &(link, node) in &victims {
        testbed.set_end(link, node, false)?;
        let step = format!("cutting {}", testbed.topology.describe(link));
        judge(&mut testbed, step)?;
    }
    if !victims.is_empty() {
        victims.iter().try_for_each(|&(link, node)| testbed.set_end(link, node, true))?;
        judge(&mut testbed, "mending every link".into())?;
    }

    let standbys = (0..nodes).any(|node| testbed.checks_standbys_of(node));
    if json {
        return output::json(
            &json!({ "nodes": nodes, "links": links, "exact": exact, "standbys": standbys, "steps": steps }),
        );
    }
    let held = if exact { "exactly the shortest paths" } else { "a route to everything in reach" };
    output::line(format_args!("At every step all {nodes} kernels held {held}, IPv4 and IPv6."))?;
    if standbys {
        output::line("Each route that one link's failure would cut off had a right standby.")
    } else {
        Ok(())
    }
}
