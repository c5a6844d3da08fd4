//! `weft fib`.

use std::time::SystemTime;

use anyhow::{Result, ensure};
use clap::Subcommand;
use serde::Deserialize;
use weft_fib::View;

use super::{
    client::{Call, Client},
    output,
};
use crate::api::scheduler::{DumpArgs, GraphArgs, HistoryArgs, ResyncArgs, TimelineArgs};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show the recent transactions, each with its plan and outcome
    #[command(after_help = "Examples:\n  weft fib history --since 5m\n  weft fib history --seq-num 12")]
    History {
        /// Only the transaction with this number
        #[arg(long, value_name = "N")]
        seq_num: Option<u64>,
        /// None before this: an age such as 5m, or seconds since 1970
        #[arg(long, value_name = "TIME", value_parser = time)]
        since: Option<String>,
        /// None after this
        #[arg(long, value_name = "TIME", value_parser = time)]
        until: Option<String>,
    },
    /// Show what has happened to one key, and where it stands now
    #[command(after_help = "Examples:\n  weft fib timeline 2001:db8:1::/48\n  weft fib timeline group/3")]
    Timeline {
        /// A key as `weft fib graph` shows it, or a prefix
        key: String,
    },
    /// Show every key with its state and its dependencies
    #[command(
        after_help = "Examples:\n  weft fib graph --time 30s\n  weft fib graph --dot | dot -Tsvg > fib.svg"
    )]
    Graph {
        /// As it was then: an age such as 5m, or seconds since 1970
        #[arg(long, value_parser = time)]
        time: Option<String>,
        /// Print it for Graphviz
        #[arg(long)]
        dot: bool,
    },
    /// Show the values of one kind, or list the kinds
    #[command(after_help = "Examples:\n  weft fib dump\n  weft fib dump route --view SB")]
    Dump {
        /// The kind, such as route or group
        descriptor: Option<String>,
        /// NB for what is desired, SB for what the kernel holds, internal for what Weft believes
        #[arg(long, alias = "state", default_value = "internal", value_parser = view)]
        view: String,
    },
    /// Read the kernel again, and repair what differs
    #[command(after_help = "The exit status is 1 if a repair fails.\n\nExample:\n  weft fib resync --retry")]
    Resync {
        /// Give the FIB the whole RIB again, and do not read the kernel
        #[arg(long, conflicts_with = "full")]
        upstream: bool,
        /// Give the FIB the whole RIB again, and read the kernel too
        #[arg(long)]
        full: bool,
        /// Try failed operations again now
        #[arg(long)]
        retry: bool,
        /// Show the graph as it was before the repair
        #[arg(long)]
        verbose: bool,
    },
}

/// Seconds since 1970, as the API takes them.
fn time(text: &str) -> Result<String, &'static str> {
    if text.parse::<f64>().is_ok() {
        return Ok(text.into());
    }
    let age = humantime::parse_duration(text).map_err(|_| "give an age such as 5m, or seconds since 1970")?;
    let then = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(age);
    Ok(format!("{}.{:03}", then.as_secs(), then.subsec_millis()))
}

fn view(text: &str) -> Result<String, String> {
    text.parse::<View>().map(|_| text.into())
}

#[derive(Deserialize)]
struct Resynced {
    text: String,
    transaction: Transaction,
}

#[derive(Deserialize)]
struct Transaction {
    totals: Totals,
}

#[derive(Deserialize)]
struct Totals {
    failed: usize,
}

pub(super) fn run(client: &Client, command: Command) -> Result<()> {
    let format = (!client.json).then(|| "text".into());
    let call = match command {
        Command::History { seq_num, since, until } => {
            let seq_num = seq_num.map(|number| number.to_string());
            Call::get("/scheduler/txn-history").args(HistoryArgs {
                seq_num,
                since,
                until,
                limit: None,
                format,
            })
        }
        Command::Timeline { key } => Call::get("/scheduler/key-timeline").args(TimelineArgs { key, format }),
        Command::Graph { time, dot } => {
            let format = format.map(|text| if dot { "dot".into() } else { text });
            Call::get("/scheduler/graph-snapshot").args(GraphArgs { time, format })
        }
        Command::Dump { descriptor, view } => {
            Call::get("/scheduler/dump").args(DumpArgs { descriptor, state: Some(view), format })
        }
        Command::Resync { upstream, full, retry, verbose } => {
            let kind = match (upstream, full) {
                (true, _) => "upstream",
                (_, true) => "full",
                _ => "downstream",
            };
            return resync(client, kind, retry, verbose);
        }
    };
    let reply = client.bytes(call?)?;
    if client.json { output::raw_json(&reply) } else { print(&String::from_utf8_lossy(&reply)) }
}

fn print(text: &str) -> Result<()> {
    output::bytes(output::printable_lines(text).as_bytes())
}

fn resync(client: &Client, kind: &str, retry: bool, verbose: bool) -> Result<()> {
    let [retry, verbose] = [retry, verbose].map(|flag| Some(flag.to_string()));
    let call =
        Call::post(&format!("/scheduler/{kind}-resync")).args(ResyncArgs { retry, verbose, format: None })?;
    let judge = |reply: &Resynced| {
        let failed = reply.transaction.totals.failed;
        ensure!(failed == 0, "{failed} of the repairs failed; they are retried with back-off");
        Ok(())
    };
    client.show_and_judge(call, |reply| print(&reply.text), judge)
}
