//! `weft lab link` and `weft lab restart`.

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;

use super::{Choice, LinkState, Waiting, progress};
use crate::cli::output;
use weft_lab::{
    agent::Agent,
    control::{self, Overview, Request},
    registry::Entry,
    testbed::Finding,
};

#[derive(clap::Args)]
pub(super) struct LinkArgs {
    /// The new state
    state: LinkState,
    /// The node whose interface is set
    node: String,
    /// The node at the other end
    neighbor: String,
    /// Among parallel links, only the one at this interface of the first node
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    #[command(flatten)]
    lab: Choice,
    #[command(flatten)]
    waiting: Waiting,
}

#[derive(clap::Args)]
pub(super) struct RestartArgs {
    /// The node
    node: String,
    /// End the agent with SIGKILL, as a crash would, and not with SIGTERM
    #[arg(long)]
    kill: bool,
    #[command(flatten)]
    lab: Choice,
    #[command(flatten)]
    waiting: Waiting,
}

pub(super) fn link(args: LinkArgs, json: bool) -> Result<()> {
    let (lab, up) = (args.lab.find()?, args.state == LinkState::Up);
    let request = Request::SetLinks { a: args.node, b: args.neighbor, interface: args.interface, up };
    let links: Vec<String> = control::ask(&lab, &request)?;
    if !json {
        let state = if up { "up" } else { "down" };
        links.iter().try_for_each(|link| output::line(format_args!("{link} is {state}.")))?;
    }
    let converged = settle(&lab, &args.waiting, None)?;
    report(json!({ "links": links, "state": args.state }), converged, json)
}

pub(super) fn restart(args: RestartArgs, json: bool) -> Result<()> {
    let lab = args.lab.find()?;
    let agent: Agent = control::ask(&lab, &Request::Restart { node: args.node.clone(), kill: args.kill })?;
    if !json {
        output::line(format_args!("Restarted the agent of {}.", output::printable(&args.node)))?;
    }
    let converged = settle(&lab, &args.waiting, Some(&agent))?;
    report(json!({ "node": args.node }), converged, json)
}

/// Waits for the tables. A restarted agent leaves them right throughout, so it must also be initialized.
fn settle(lab: &Entry, waiting: &Waiting, mut restarted: Option<&Agent>) -> Result<Option<Duration>> {
    if waiting.no_wait {
        return Ok(None);
    }
    let overview: Overview = control::ask(lab, &Request::Show)?;
    let outcome = progress::converge(overview.nodes.len(), waiting.patience, || {
        let finding: Finding = control::ask(lab, &Request::Survey)?;
        restarted.take_if(|agent| agent.is_initialized());
        let pending = || Some("the agent is not initialized".into());
        Ok(if restarted.is_some() {
            Finding { converged: false, difference: pending(), ..finding }
        } else {
            finding
        })
    });
    outcome
        .map(Some)
        .context("the change is made (use --no-wait if you have changed routing from inside the lab)")
}

fn report(mut result: serde_json::Value, converged: Option<Duration>, json: bool) -> Result<()> {
    let converged_ms = converged.map(progress::milliseconds);
    result["converged_ms"] = json!(converged_ms);
    match converged_ms {
        _ if json => output::json(&result),
        Some(time) => {
            output::line(format_args!("Every kernel's routes were found right within {time:.0} ms."))
        }
        None => Ok(()),
    }
}
