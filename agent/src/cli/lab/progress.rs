//! What the user sees, on standard error, while a lab starts and converges.

use std::{
    fs,
    io::{self, Write},
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::Patience;
use weft_lab::{interrupt, testbed::Finding, topology::Topology};

/// How often a log or a pipe, which has no bar, gets a line.
const PLAIN_INTERVAL: Duration = Duration::from_secs(5);

/// A neighbour's unicast address, and the multicast groups that an interface sends to.
const NEIGHBOR_ENTRIES_FOR_AN_END: usize = 4;

fn tell(text: std::fmt::Arguments) {
    // Progress that cannot be shown is no reason to fail.
    _ = writeln!(io::stderr(), "{text}");
}

/// Tells what the user should know before `topology` is built. Call it on the host's network.
pub(super) fn forewarn(topology: &Topology) {
    for note in &topology.notes {
        tell(format_args!("note: {note}"));
    }
    let needed =
        NEIGHBOR_ENTRIES_FOR_AN_END * topology.links.iter().map(|link| link.ends.len()).sum::<usize>();
    let limit = fs::read_to_string("/proc/sys/net/ipv6/neigh/default/gc_thresh3").ok();
    if let Some(limit) =
        limit.and_then(|text| text.trim().parse::<usize>().ok()).filter(|&limit| limit < needed)
    {
        tell(format_args!(
            "note: all namespaces share a table of {limit} IPv6 neighbours, and this lab may need {needed}; if \
             it does not converge, run `sudo sysctl net.ipv6.neigh.default.gc_thresh3={}`",
            2 * needed
        ));
    }
}

/// Shows that `topology` is being built, until the result is dropped.
pub(super) fn building(topology: &Topology) -> ProgressBar {
    let message = format!("Building {} nodes and {} links", topology.nodes.len(), topology.links.len());
    ProgressBar::new_spinner().with_message(message).with_finish(ProgressFinish::AndClear)
}

/// Calls `survey` until all `nodes` tables are right, and returns how long that took.
pub(super) fn converge(
    nodes: usize,
    patience: Patience,
    mut survey: impl FnMut() -> Result<Finding>,
) -> Result<Duration> {
    let style =
        ProgressStyle::with_template("Converging {bar:30} {pos}/{len} kernel tables right, {elapsed}")?;
    let bar = ProgressBar::new(nodes as u64).with_style(style).with_finish(ProgressFinish::AndClear);
    let (began, patience) = (Instant::now(), patience.for_nodes(nodes));
    let (mut told, mut last_difference) = (began, None);
    loop {
        let Finding { converged, right, difference } = survey()?;
        if converged {
            return Ok(began.elapsed());
        }
        last_difference = difference.or(last_difference);
        if began.elapsed() > patience {
            let reason = last_difference.unwrap_or("not every table was read; raise --timeout".into());
            bail!("the routes did not converge within {}: {reason}", humantime::format_duration(patience));
        }
        bar.set_position(right as u64);
        if bar.is_hidden() && told.elapsed() > PLAIN_INTERVAL {
            told = Instant::now();
            tell(format_args!("Converging: {right} of {nodes} kernel tables are right"));
        }
        interrupt::pause()?;
    }
}

/// Milliseconds to one decimal, as JSON output has them.
pub(super) fn milliseconds(time: Duration) -> f64 {
    (time.as_secs_f64() * 1e4).round() / 10.0
}
