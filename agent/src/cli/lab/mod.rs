//! The `weft lab` commands.

mod change;
mod demo;
mod enter;
mod inspect;
mod lifecycle;
mod logs;
mod progress;
mod transient;
mod verify;

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use anyhow::Result;
use clap::{Args, Subcommand, ValueEnum};

use weft_lab::{
    interrupt::Interrupted,
    keeper,
    registry::{Entry, Registry},
    topology::Topology,
};

/// What a shell reports for a command that Ctrl-C ended.
const INTERRUPTED: u8 = 130;

const EXAMPLES: &str = "\
A topology is a generator (line:3, ring:6, grid:4x4, clos:2x4) or a file (.toml, .clab.yml, .gml, .graphml).

Examples:
  weft lab demo                     A short tour that leaves nothing behind
  weft lab up ring:6 --web          Six routers and their live map
  weft lab exec r0 weft routes      Run a command in a node
  weft lab link down r0 r1          Cut a link
  weft lab down                     Remove the lab";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct LabArgs {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Build a fabric, send traffic, cut a link, report the gap, and clean up
    #[command(after_help = "Examples:\n  weft lab demo\n  weft lab demo Abilene.gml")]
    Demo {
        /// A generator or a file
        #[arg(default_value = "clos:2x4")]
        topology: PathBuf,
        #[command(flatten)]
        patience: Patience,
    },
    /// Start a lab that stays up until `weft lab down`
    #[command(after_help = "Examples:\n  weft lab up clos:2x4\n  weft lab up backbone.gml --name wan --web")]
    Up(lifecycle::UpArgs),
    /// Remove a lab, even one that was killed
    #[command(after_help = "Examples:\n  weft lab down\n  weft lab down wan\n  weft lab down --all")]
    Down {
        /// The lab, if there are several
        name: Option<String>,
        #[command(flatten)]
        lab: Choice,
        /// Remove every lab of this user
        #[arg(long, conflicts_with = "name")]
        all: bool,
    },
    /// List the labs of this user
    #[command(after_help = "Example:\n  weft lab list --json")]
    #[command(alias = "ls")]
    List,
    /// Show the nodes and links of a lab
    #[command(after_help = "Example:\n  weft lab show --lab wan")]
    Show(Choice),
    /// Show the logs of the agents, merged by time
    #[command(after_help = "Examples:\n  weft lab logs r0\n  weft lab logs --lines 20 --follow")]
    Logs(logs::LogsArgs),
    /// Run a command in a node, where `weft` talks to that node's agent
    #[command(after_help = "Examples:\n  weft lab exec r0 weft neighbors\n  weft lab exec r0 ip -6 route")]
    Exec {
        #[command(flatten)]
        lab: Choice,
        /// The node
        node: String,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<OsString>,
    },
    /// Open a shell in a node
    #[command(after_help = "Example:\n  weft lab shell r0")]
    Shell {
        #[command(flatten)]
        lab: Choice,
        /// The node
        node: String,
    },
    /// Cut or mend the links between two nodes
    #[command(
        after_help = "Examples:\n  weft lab link down r0 r1\n  weft lab link up r0 r1 --interface eth0"
    )]
    Link(change::LinkArgs),
    /// Restart the agent of a node
    #[command(after_help = "Examples:\n  weft lab restart r1\n  weft lab restart r1 --kill")]
    Restart(change::RestartArgs),
    /// Read a topology and say what it holds, without building it
    #[command(after_help = "Example:\n  weft lab check backbone.gml --json")]
    Check {
        /// A generator or a file
        topology: PathBuf,
    },
    /// Build a fabric and check every kernel's routes against the shortest paths while links fail
    #[command(after_help = "Example:\n  weft lab verify backbone.gml --failures 10")]
    Verify(verify::VerifyArgs),
    /// Hold a lab; `weft lab up` starts this
    #[command(hide = true)]
    Keep { directory: PathBuf },
}

#[derive(Args)]
struct Choice {
    /// The lab, if there are several
    #[arg(long, env = "WEFT_LAB", value_name = "NAME")]
    lab: Option<String>,
}

impl Choice {
    fn find(&self) -> Result<Entry> {
        Registry::open()?.find(self.lab.as_deref())
    }
}

#[derive(Args, Clone, Copy)]
struct Patience {
    /// How long the routes may take to converge [default: 30s, and 0.5s for each node]
    #[arg(long, value_parser = humantime::parse_duration, value_name = "TIME")]
    timeout: Option<Duration>,
}

impl Patience {
    fn for_nodes(self, nodes: usize) -> Duration {
        self.timeout.unwrap_or(Duration::from_millis(30_000 + 500 * nodes as u64))
    }
}

#[derive(Args)]
struct Waiting {
    /// Return without waiting for the routes
    #[arg(long, conflicts_with = "timeout")]
    no_wait: bool,
    #[command(flatten)]
    patience: Patience,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
enum LinkState {
    Up,
    Down,
}

/// Reads a topology, and refuses a setting that no agent has.
pub(super) fn load_topology(source: &Path) -> Result<Topology> {
    Topology::load_checked(source, weft_core::config::check_key_names)
}

/// How to reach an agent of a lab, if one of this user's is running.
pub(super) fn way_in() -> Option<String> {
    let labs = Registry::open().ok()?.entries().ok()?;
    let lab = labs.iter().find(|lab| lab.is_alive())?;
    let choice = if labs.len() > 1 { format!(" --lab {}", lab.name) } else { String::new() };
    Some(format!("to ask a node of the lab {}, use `weft lab exec{choice} NODE weft …`", lab.name))
}

/// Runs a lab command. The process must have no second thread yet, or it could not change namespaces.
pub(crate) fn run(args: LabArgs, json: bool) -> Result<ExitCode> {
    let outcome = match args.command {
        Command::Demo { topology, patience } => demo::demo(&topology, patience, json),
        Command::Up(args) => lifecycle::up(args, json),
        Command::Down { name, lab, all } => lifecycle::down(name.or(lab.lab).as_deref(), all, json),
        Command::List => inspect::list(json),
        Command::Show(lab) => inspect::show(&lab.find()?, json),
        Command::Logs(args) => logs::logs(args, json),
        Command::Exec { lab, node, command } => enter::exec(&lab.find()?, node, &command),
        Command::Shell { lab, node } => enter::shell(&lab.find()?, node),
        Command::Link(args) => change::link(args, json),
        Command::Restart(args) => change::restart(args, json),
        Command::Check { topology } => inspect::check(&topology, json),
        Command::Verify(args) => verify::verify(&args, json),
        Command::Keep { directory } => {
            // `up` reads this from the keeper's log, and reports it as its own error.
            let outcome = keeper::keep(&directory).inspect_err(|error| eprintln!("{error:#}"));
            return Ok(if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE });
        }
    };
    match outcome {
        Err(error) if error.is::<Interrupted>() => Ok(INTERRUPTED.into()),
        outcome => outcome.map(|()| ExitCode::SUCCESS),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_misspelt_setting_in_a_topology_is_named_with_its_line() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("f.toml");
        for (text, line) in
            [("[config]\nsprk.hold = '6s'", 1), ("[[node]]\nname = 'a'\nconfig.sprk.hold = '6s'", 3)]
        {
            std::fs::write(&path, text).unwrap();
            let error = super::load_topology(&path).unwrap_err().to_string();
            assert!(
                error.ends_with(&format!("f.toml:{line}: unknown key `sprk`; did you mean `spark`?")),
                "{error}"
            );
        }
    }
}
