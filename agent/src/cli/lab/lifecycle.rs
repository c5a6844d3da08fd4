//! `weft lab up` and `weft lab down`.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::json;

use super::{Waiting, progress};
use crate::cli::output;
use weft_lab::{
    control::{self, Overview, Plan, Request},
    interrupt,
    registry::{Entry, MAX_NAME, Registry},
    standby,
    topology::plain,
};

const REMOVAL_TIME: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(super) struct UpArgs {
    /// A generator (line:3, ring:6, grid:4x4, clos:2x4) or a file (.toml, .clab.yml, .gml, .graphml)
    #[arg(default_value = "clos:2x4")]
    topology: PathBuf,
    /// The lab's name [default: that of the topology]
    #[arg(long)]
    name: Option<String>,
    /// Serve the live map on 127.0.0.1, on this port or a free one
    #[arg(long, value_name = "PORT", num_args = 0..=1, require_equals = true, default_missing_value = "0")]
    web: Option<u16>,
    /// Turn on fast reroute in every node whose config is silent on it
    #[arg(long)]
    fast_reroute: bool,
    #[command(flatten)]
    waiting: Waiting,
}

/// A keeper that is ended, and its lab removed, unless the lab comes up.
struct Starting<'a> {
    lab: &'a Entry,
    keeper: Option<Child>,
}

impl Drop for Starting<'_> {
    fn drop(&mut self) {
        let Some(keeper) = &mut self.keeper else { return };
        // The id of a child that is not reaped is not reused.
        if matches!(keeper.try_wait(), Ok(None)) {
            _ = kill(Pid::from_raw(keeper.id().cast_signed()), Signal::SIGTERM);
            _ = keeper.wait();
        }
        _ = self.lab.remove_if_dead();
    }
}

pub(super) fn up(args: UpArgs, json: bool) -> Result<()> {
    let mut topology = super::load_topology(&args.topology)?;
    if args.fast_reroute {
        standby::turn_on(&mut topology);
    }
    let name = args.name.unwrap_or_else(|| default_name(&args.topology));
    interrupt::catch()?;
    let (lab, lock) = Registry::open()?.claim(&name)?;
    progress::forewarn(&topology);
    let spinner = progress::building(&topology);
    let keeper = spawn_keeper(&lab, lock, &Plan { topology, web_port: args.web });
    let keeper = keeper.inspect_err(|_| _ = lab.remove_if_dead())?;
    let mut starting = Starting { lab: &lab, keeper: Some(keeper) };
    while !lab.directory.join(control::SOCKET).exists() {
        if let Some(status) = starting.keeper.as_mut().and_then(|keeper| keeper.try_wait().ok()?) {
            let log = fs::read_to_string(lab.directory.join(control::LOG)).unwrap_or_default();
            ensure!(!log.is_empty(), "the lab ended while it was being built ({status})");
            bail!("{}", log.trim_end());
        }
        spinner.tick();
        interrupt::pause()?;
    }
    drop(spinner);

    let overview: Overview = control::ask(&lab, &Request::Show)?;
    let (nodes, links) = (overview.nodes.len(), overview.links.len());
    let mut converged = None;
    if !args.waiting.no_wait {
        let outcome =
            progress::converge(nodes, args.waiting.patience, || control::ask(&lab, &Request::Survey));
        interrupt::check()?;
        converged = Some(outcome.context("removed the lab again (--no-wait would keep it)")?);
    }
    starting.keeper = None;

    if json {
        let converged_ms = converged.map(progress::milliseconds);
        let web = overview.web;
        let result =
            json!({ "name": name, "nodes": nodes, "links": links, "converged_ms": converged_ms, "web": web });
        return output::json(&result);
    }
    let routes = converged.map(|time| format!(", every route in place after {:.1} s", time.as_secs_f64()));
    output::line(format_args!(
        "Lab {name} is up: {nodes} nodes, {links} links{}.",
        routes.unwrap_or_default()
    ))?;
    if let Some(url) = &overview.web {
        output::line(format_args!("Live map: {url}"))?;
    }
    let first = overview.nodes.first().map_or("NODE", |node| node.name.as_str());
    output::line(format_args!(
        "Try `weft lab show` and `weft lab exec {first} weft routes`. Remove it with `weft lab down {name}`."
    ))
}

/// `ring-6` for `ring:6`, and `wan` for `maps/wan.clab.yml`.
fn default_name(source: &Path) -> String {
    let file = source.file_name().unwrap_or_default().to_string_lossy();
    let name = plain(file.split('.').next().unwrap_or_default(), MAX_NAME);
    if name.is_empty() { "lab".into() } else { name }
}

fn spawn_keeper(lab: &Entry, lock: File, plan: &Plan) -> Result<Child> {
    fs::write(lab.directory.join(control::PLAN), serde_json::to_vec(plan)?)?;
    let log = File::create(lab.directory.join(control::LOG))?;
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["lab", "keep"]).arg(&lab.directory).current_dir("/");
    command.stdin(lock).stdout(Stdio::null()).stderr(log).spawn().context("cannot start the lab's keeper")
}

pub(super) fn down(name: Option<&str>, all: bool, json: bool) -> Result<()> {
    let registry = Registry::open()?;
    let labs = if all { registry.entries()? } else { vec![registry.find(name)?] };
    for lab in &labs {
        let began = Instant::now();
        let mut answer = None;
        while !lab.remove_if_dead()? {
            if began.elapsed() > REMOVAL_TIME {
                answer.transpose()?;
                bail!("lab {} does not end; kill its `weft lab keep` process and try again", lab.name);
            }
            // A lab that is still starting does not listen yet.
            if !matches!(answer, Some(Ok(()))) {
                answer = Some(control::ask(lab, &Request::Down));
            }
            interrupt::pause()?;
        }
        if !json {
            output::line(format_args!("Lab {} is removed.", lab.name))?;
        }
    }
    let removed: Vec<_> = labs.iter().map(|lab| &lab.name).collect();
    if json { output::json(&json!({ "removed": removed })) } else { Ok(()) }
}
