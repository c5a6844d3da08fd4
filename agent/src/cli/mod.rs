//! The `weft` command line.

pub(crate) mod output;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "weft", version, about)]
struct Cli {
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Build and run fabrics in network namespaces
    Lab(crate::lab::LabArgs),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Cli { json, command: Command::Lab(args) } = Cli::parse();
    crate::lab::run(args, json).unwrap_or_else(|error| {
        eprintln!("{error:#}");
        ExitCode::FAILURE
    })
}
