//! The `weft` command line.

mod client;
mod fib;
mod kv;
mod kv_value;
mod lab;
mod local;
mod operate;
mod output;
mod prefix;
mod routes;
mod show;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use client::Client;

use crate::daemon;
use weft_core::{config, route::Drain};

const EXAMPLES: &str = "\
Examples:
  weft lab demo                      See a fabric route, fail and heal
  weft keygen /etc/weft/fabric.key   Make the key that every node shares
  weft run --config weft.toml        Run the agent
  weft doctor                        Find out what is wrong

Exit status: 0 done, 1 failed or not found, 2 wrong usage.";

#[derive(Parser)]
#[command(name = "weft", version, about, after_help = EXAMPLES)]
struct Cli {
    /// The agent's socket
    #[arg(long, global = true, env = "WEFT_SOCKET", value_name = "PATH", default_value = config::DEFAULT_SOCKET)]
    socket: PathBuf,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
struct ConfigArg {
    /// The config file
    #[arg(long, short, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
}

#[derive(Subcommand)]
enum Command {
    /// Run the agent in the foreground
    #[command(
        after_help = "SIGTERM is a graceful restart, SIGINT is `weft stop`, and SIGHUP reloads the config.\n\n\
                            Example:\n  weft run --config /etc/weft/weft.toml"
    )]
    Run(ConfigArg),
    /// Write a new fabric key
    #[command(after_help = "Example:\n  weft keygen /etc/weft/fabric.key")]
    Keygen {
        /// Where to. It must not exist
        file: PathBuf,
    },
    /// Check a config and change nothing
    #[command(after_help = "Example:\n  weft check --config weft.toml")]
    Check(ConfigArg),
    /// Show the agent at a glance
    #[command(after_help = "Example:\n  weft status --json | jq .initialized")]
    Status,
    /// Show the neighbours, and why any is not in use
    #[command(alias = "neighbours", after_help = "Example:\n  weft neighbors")]
    Neighbors,
    /// Show the interfaces, and why any is not in use
    #[command(after_help = "Example:\n  weft interfaces")]
    Interfaces,
    /// Show the routes and their state in the kernel
    Routes(routes::RoutesArgs),
    /// Show every equal-cost path from a node to a node or a prefix
    Path(routes::PathArgs),
    /// Show the nodes and links
    Topology(routes::TopologyArgs),
    /// Show the MPLS routes of segment routing
    #[command(after_help = "Example:\n  weft labels")]
    Labels,
    /// Check the machine, the links, and that store, RIB and kernel agree
    #[command(
        after_help = "The exit status is 1 if a check fails, and 0 with warnings.\n\nExample:\n  weft doctor"
    )]
    Doctor,
    /// Advertise, withdraw and list this node's prefixes
    #[command(subcommand)]
    Prefix(prefix::Command),
    /// Move traffic off this node or one link
    #[command(
        after_help = "It is kept across restarts.\n\nExamples:\n  weft drain\n  weft drain --interface eth1 --soft"
    )]
    Drain(operate::DrainArgs),
    /// End a drain, hard or soft
    #[command(after_help = "Examples:\n  weft undrain\n  weft undrain --interface eth1")]
    Undrain(operate::DrainArgs),
    /// Change a link
    #[command(subcommand)]
    Link(operate::LinkCommand),
    /// Weight next hops for a limited time
    #[command(subcommand)]
    Policy(operate::PolicyCommand),
    /// Replace the applied static routes and addresses, all or nothing
    Apply(operate::ApplyArgs),
    /// Read the config and the keys again
    #[command(after_help = "A bad file changes nothing.\n\nExample:\n  weft reload")]
    Reload,
    /// Move traffic away, leave the network, remove the routes and exit
    #[command(after_help = "Example:\n  weft stop")]
    Stop,
    /// Remove the routes that a dead agent left
    #[command(
        after_help = "After SIGTERM, neighbours send traffic here until the grace time ends. `weft stop` moves it \
                      away first.\n\nExample:\n  weft cleanup --config /etc/weft/weft.toml"
    )]
    Cleanup {
        /// The config file [default: /etc/weft/weft.toml, or without one the default settings]
        #[arg(long, short, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Show why each route is or is not in the kernel
    #[command(subcommand)]
    Fib(fib::Command),
    /// Use the replicated key-value store
    #[command(subcommand)]
    Kv(kv::Command),
    /// Build and run fabrics in network namespaces
    Lab(lab::LabArgs),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(weft completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a directory
    #[command(hide = true)]
    Man { directory: PathBuf },
}

/// Runs the command that the process's arguments name. It serves the binary, and is no part of the promised API.
#[doc(hidden)]
pub fn main() -> ExitCode {
    dispatch(Cli::parse()).unwrap_or_else(|error| {
        if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        _ = writeln!(io::stderr(), "{}", output::printable_lines(&format!("{error:#}")));
        ExitCode::FAILURE
    })
}

fn dispatch(Cli { socket, json, command }: Cli) -> Result<ExitCode> {
    let client = Client { socket, json };
    match command {
        Command::Lab(args) => return lab::run(args, json),
        Command::Run(args) => daemon::run(&args.config),
        Command::Keygen { file } => local::keygen(&file, json),
        Command::Check(args) => local::check(&args.config, json),
        Command::Cleanup { config } => local::cleanup(config.as_deref(), json),
        Command::Completions { shell } => local::completions(shell),
        Command::Man { directory } => local::manual(&directory),
        Command::Status => show::status(&client),
        Command::Neighbors => show::neighbors(&client),
        Command::Interfaces => show::interfaces(&client),
        Command::Doctor => show::doctor(&client),
        Command::Routes(args) => routes::routes(&client, args),
        Command::Path(args) => routes::path(&client, args),
        Command::Topology(args) => routes::topology(&client, args),
        Command::Labels => routes::labels(&client),
        Command::Prefix(command) => prefix::run(&client, command),
        Command::Drain(args) => {
            operate::drain(&client, args.interface, if args.soft { Drain::Soft } else { Drain::Hard })
        }
        Command::Undrain(args) => operate::drain(&client, args.interface, Drain::None),
        Command::Link(command) => operate::link(&client, command),
        Command::Policy(command) => operate::policy(&client, command),
        Command::Apply(args) => operate::apply(&client, args),
        Command::Reload => operate::reload(&client),
        Command::Stop => operate::stop(&client),
        Command::Fib(command) => fib::run(&client, command),
        Command::Kv(command) => kv::run(&client, command),
    }
    .map(|()| ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_example_in_the_help_parses() {
        let (mut commands, mut examples) = (vec![Cli::command()], 0);
        while let Some(command) = commands.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            for example in help.lines().filter_map(|line| line.strip_prefix("  weft ")) {
                let plain = example.split("  ").next().unwrap().split(['|', '>', '<', '#']).next().unwrap();
                let parsed = Cli::try_parse_from(["weft"].into_iter().chain(plain.split_whitespace()));
                assert!(parsed.is_ok(), "{example}: {}", parsed.err().unwrap());
                examples += 1;
            }
            commands.extend(command.get_subcommands().cloned());
        }
        assert!(examples > 40, "{examples}");
    }
}
