//! `weft lab logs`.

use std::{
    fs::File,
    io::{Read, Seek, SeekFrom},
    path::PathBuf,
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use clap::Args;
use serde_json::json;
use weft_lab::control::{self, Doorway, Overview, Request};
use weft_proto::NodeName;

use super::Choice;
use crate::cli::output;

const POLL: Duration = Duration::from_millis(200);

#[derive(Args)]
pub(super) struct LogsArgs {
    #[command(flatten)]
    lab: Choice,
    /// The nodes [default: all]
    #[arg(value_name = "NODE")]
    nodes: Vec<String>,
    /// Only the last so many lines
    #[arg(long, short = 'n', value_name = "N")]
    lines: Option<usize>,
    /// Go on printing new lines until the lab ends
    #[arg(long, short)]
    follow: bool,
}

struct Log {
    node: NodeName,
    path: PathBuf,
    /// How much has been read.
    offset: u64,
    /// The time of the last line that had one.
    time: String,
}

struct Line {
    time: String,
    node: NodeName,
    text: String,
}

impl Log {
    /// The whole lines that have been added since the last call.
    fn read(&mut self) -> Result<Vec<Line>> {
        let mut bytes = Vec::new();
        File::open(&self.path)
            .and_then(|mut file| {
                file.seek(SeekFrom::Start(self.offset)).and_then(|_| file.read_to_end(&mut bytes))
            })
            .with_context(|| format!("cannot read {}", self.path.display()))?;
        bytes.truncate(bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1));
        self.offset += bytes.len() as u64;
        let mut lines = Vec::new();
        for text in String::from_utf8_lossy(&bytes).lines() {
            // Both formats of the log begin with the time. A line with none belongs to the one before it.
            let start =
                text.trim_start_matches("{\"timestamp\":\"").split([' ', '"']).next().unwrap_or_default();
            if humantime::parse_rfc3339(start).is_ok() {
                self.time = start.into();
            }
            lines.push(Line { time: self.time.clone(), node: self.node.clone(), text: text.into() });
        }
        Ok(lines)
    }
}

pub(super) fn logs(LogsArgs { lab, nodes, lines, follow }: LogsArgs, json: bool) -> Result<()> {
    let lab = lab.find()?;
    let log = |node, path| Log { node, path, offset: 0, time: String::new() };
    let mut logs = Vec::new();
    if nodes.is_empty() {
        let overview: Overview = control::ask(&lab, &Request::Show)?;
        logs.extend(overview.nodes.into_iter().map(|node| log(node.name, node.log)));
    }
    for node in nodes {
        let Doorway { name, agent, .. } = control::ask(&lab, &Request::Locate { node })?;
        logs.push(log(name, agent.log_file()));
    }
    let width = logs.iter().map(|log| log.node.as_str().len()).max().unwrap_or(0);
    let mut limit = lines;
    loop {
        let mut merged = Vec::new();
        for log in &mut logs {
            match log.read() {
                Ok(lines) => merged.extend(lines),
                // A lab that ends takes its files with it.
                Err(_) if follow && !log.path.exists() => return Ok(()),
                Err(error) => return Err(error),
            }
        }
        merged.sort_by(|a, b| a.time.cmp(&b.time));
        let skipped = merged.len().saturating_sub(limit.take().unwrap_or(usize::MAX));
        for Line { node, text, .. } in &merged[skipped..] {
            match json {
                true => output::json_text(&json!({ "node": node, "line": text }).to_string())?,
                false => output::line(format!("{:width$}  {}", node.as_str(), output::printable(text)))?,
            }
        }
        if !follow || !lab.is_alive() {
            return Ok(());
        }
        thread::sleep(POLL);
    }
}
