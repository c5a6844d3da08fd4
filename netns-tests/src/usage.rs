//! What a process costs, from `/proc`.

use std::{fs, time::Duration};

use nix::{time::clock_getcpuclockid, unistd::Pid};

/// A snapshot of one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// The proportional set size: code that processes share is divided among them.
    pub pss_kib: u64,
    /// The resident set size, which is what the process would take alone on its host.
    pub rss_kib: u64,
    /// Heap and stacks. Unlike the PSS, it does not change when other agents start or end.
    pub anonymous_kib: u64,
    /// Open file descriptors.
    pub descriptors: usize,
    /// How often its present threads have gone to sleep, and so woken.
    pub wakeups: u64,
    /// The processor time that it has used, in the kernel too.
    pub cpu: Duration,
}

impl Usage {
    /// Reads the figures of process `pid`.
    pub fn of(pid: u32) -> Self {
        let memory = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap();
        let list = |directory| fs::read_dir(format!("/proc/{pid}/{directory}")).unwrap().flatten();
        let threads = list("task").filter_map(|task| fs::read_to_string(task.path().join("status")).ok());
        Self {
            pss_kib: field(&memory, "Pss:"),
            rss_kib: field(&memory, "Rss:"),
            anonymous_kib: field(&memory, "Anonymous:"),
            descriptors: list("fd").count(),
            wakeups: threads.map(|status| field(&status, "voluntary_ctxt_switches:")).sum(),
            cpu: clock_getcpuclockid(Pid::from_raw(pid as i32)).and_then(|clock| clock.now()).unwrap().into(),
        }
    }
}

fn field(text: &str, name: &str) -> u64 {
    let value =
        text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok());
    value.unwrap_or_else(|| panic!("/proc has no {name} in {text:?}"))
}
