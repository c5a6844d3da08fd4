//! Measures Weft beside BIRD and FRR, and alone at scale. docs/testing.md describes each scenario.

mod compare;
mod crowded;
mod field;
mod learning;
mod report;
mod reroute;
mod router;
mod scale;
mod vendors;

use std::{
    env,
    path::{Path, PathBuf},
    process::{Command, ExitCode},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand};
use weft_netns_tests::{Lab, Soak};

#[derive(Parser)]
#[command(name = "weft-bench", about = "Measures Weft by kernel tables and packets")]
struct Arguments {
    /// The binary to measure [default: a release build of this checkout, made first]
    #[arg(long, env = "WEFT", global = true, value_name = "FILE")]
    weft: Option<PathBuf>,
    #[command(subcommand)]
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    /// Run the same scenarios on Weft, BIRD and FRR, and print medians, spread and ratios
    Compare(compare::Options),
    /// Start many agents at once, and fail links among them
    Agents {
        /// A generator or a file
        #[arg(default_value = "grid:25x10")]
        topology: String,
        /// How many links to cut
        #[arg(long, default_value_t = 10)]
        failures: usize,
    },
    /// Load a tenth of COUNT prefixes and then, on a new fabric, all of them
    Prefixes {
        #[arg(default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(10..=4_000_000))]
        count: u32,
    },
    /// Print the share of routes that fast reroute protects in each map, with and without segment routing
    Coverage {
        /// Generators or files
        #[arg(required = true)]
        topologies: Vec<String>,
    },
    /// Time what standbys cost a node with 64 neighbours in an area of 1,000
    Standbys,
    /// Run echo probes on 16 links, and report their cost and any adjacency that ends. Load the machine meanwhile
    Probes {
        /// For how long
        #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u64).range(1..))]
        seconds: u64,
    },
    /// Time how other programs' routes are learnt and withdrawn
    Learn,
    /// Time a withdrawal across a cycle of three areas
    Withdrawal,
    /// Count how often an agent wakes when nothing happens
    Idle {
        /// For how long
        #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..))]
        seconds: u64,
    },
    /// Cause random faults, and check routes, nexthops, descriptors and memory
    Soak {
        /// A generator or a file
        #[arg(default_value = "grid:6x5")]
        topology: String,
        /// For how long
        #[arg(long, default_value_t = 1200)]
        seconds: u64,
        /// Chooses the faults
        #[arg(long, default_value_t = 1)]
        seed: u64,
        /// Give every node a foreign table and idle links, which keep changing
        #[arg(long)]
        crowded: bool,
    },
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Arguments) -> Result<()> {
    let weft = arguments.weft.map_or_else(build_release, Ok)?;
    let weft = &weft.canonicalize().with_context(|| format!("cannot find {}", weft.display()))?;
    match arguments.task {
        Task::Compare(options) => compare::run(&options, weft)?,
        Task::Agents { topology, failures } => scale::agents(Lab::load(&topology).binary(weft), failures),
        Task::Prefixes { count } => scale::prefixes(weft, count as usize),
        Task::Coverage { topologies } => topologies.iter().for_each(|source| reroute::coverage(source)),
        Task::Standbys => reroute::standbys(),
        Task::Probes { seconds } => reroute::probes(weft, Duration::from_secs(seconds)),
        Task::Learn => learning::run(weft),
        Task::Withdrawal => scale::withdrawal(weft),
        Task::Idle { seconds } => scale::idle(weft, Duration::from_secs(seconds)),
        Task::Soak { topology, seconds, seed, crowded } => {
            let soak = Soak { seed, rounds: 1, duration: Duration::from_secs(seconds) };
            let plan = Lab::load(&topology).binary(weft);
            let report = soak.run(if crowded { plan.crowded() } else { plan });
            println!(
                "Exact routes after each round, and no leaked nexthop or descriptor: {} faults.",
                report.faults
            );
            println!(
                "Heap and stacks: {} KiB after a third of the run, {} KiB at its end.",
                report.early_kib, report.final_kib
            );
        }
    }
    Ok(())
}

/// Builds what users run: the release profile, without the features that tests turn on.
fn build_release() -> Result<PathBuf> {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.args(["build", "--release", "--package", "weft"]).current_dir(env!("CARGO_MANIFEST_DIR"));
    ensure!(cargo.status().context("cannot run cargo")?.success(), "the release build failed");
    let this = env::current_exe()?;
    Ok(this
        .parent()
        .and_then(Path::parent)
        .context("this program is outside Cargo's directory")?
        .join("release/weft"))
}
