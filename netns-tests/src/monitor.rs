//! A record of what changes in kernels' routes and nexthops, from `ip monitor`.

use std::{fs, path::PathBuf, process::Command};

use tempfile::TempDir;
use weft_lab::netns::search_path;

use crate::{Netns, Node, Process, crowd, sandbox, wait_until};

/// Markers are routes in a table that nothing consults.
const MARKER_TABLE: &str = "table 4242";
const OPENING: &str = "192.0.2.254";
const CLOSING: &str = "192.0.2.255";

/// Records events from its start until [`Monitor::finish`].
///
/// Events reach `ip monitor` in order, so a marker route at each end proves that the record is complete.
#[must_use]
pub struct Monitor {
    taps: Vec<Tap>,
    _directory: TempDir,
}

struct Tap {
    node: String,
    netns: Netns,
    record: PathBuf,
    _process: Process,
}

impl Tap {
    fn read(&self) -> String {
        fs::read_to_string(&self.record).unwrap()
    }

    /// Repeats the marker until it is seen, since `ip` may not be listening yet.
    fn barrier(&self, marker: &str) {
        wait_until("`ip monitor` to see its marker", || {
            let route = format!("unreachable {marker} {MARKER_TABLE}");
            self.netns.ip_batch(&format!("route add {route}\nroute delete {route}\n")).unwrap();
            self.read().contains(marker)
        });
    }
}

impl Monitor {
    pub(crate) fn start(nodes: &[Node]) -> Self {
        let directory = sandbox::scratch();
        let tap = |node: &Node| {
            let record = directory.path().join(&node.name);
            let mut command = Command::new("ip");
            command.args(["-oneline", "monitor", "route", "nexthop"]).env("PATH", search_path());
            let _process = Process::spawn(command, &node.netns, &record).unwrap();
            Tap { node: node.name.clone(), netns: node.netns.clone(), record, _process }
        };
        let taps: Vec<_> = nodes.iter().map(tap).collect();
        taps.iter().for_each(|tap| tap.barrier(OPENING));
        Self { taps, _directory: directory }
    }

    /// Every event so far, as a node's name, `: `, and the line that `ip` printed. An overrun of the
    /// monitor's socket is such a line too. A crowd's routes are left out.
    pub fn finish(self) -> Vec<String> {
        let mut events = Vec::new();
        for tap in &self.taps {
            tap.barrier(CLOSING);
            let record = tap.read();
            let inside = record.lines().take_while(|line| !line.contains(CLOSING));
            // `ip` lists the links when it starts, and complains if they change meanwhile.
            let foreign = [
                "Dump was interrupted".into(),
                format!("proto {} ", crowd::PROTOCOL.0),
                format!("proto {} ", crowd::PROTOCOL.1),
            ];
            let real = inside
                .filter(|line| !line.contains(MARKER_TABLE) && !foreign.iter().any(|it| line.contains(it)));
            events.extend(real.map(|line| format!("{}: {}", tap.node, line.trim_end())));
        }
        events
    }
}
