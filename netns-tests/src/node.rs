//! One node of a lab: its agent, the agent's clients, and its kernel.

use std::{
    fs,
    net::IpAddr,
    path::PathBuf,
    process::{ExitStatus, Output},
};

use nix::sys::signal::Signal;
use serde_json::Value;
use weft_lab::{
    agent::Agent,
    topology::{loopback_v4, loopback_v6, overlay},
};
use weft_proto::Prefix;

use crate::{Lab, Monitor, Netns, Response, Table, Usage, http, wait_for, wait_until};

/// A handle on a node. Commands are given as one string, which is split at spaces.
#[derive(Clone)]
pub struct Node<'a> {
    lab: &'a Lab,
    /// Its position in the topology.
    pub index: usize,
    /// Its name.
    pub name: String,
    /// Its namespace.
    pub netns: Netns,
    /// The paths of its config, socket, state and log.
    pub agent: Agent,
}

fn words(command: &str) -> Vec<&str> {
    command.split_whitespace().collect()
}

/// The agent's process.
impl<'a> Node<'a> {
    pub(crate) fn new(lab: &'a Lab, index: usize) -> Self {
        let testbed = lab.testbed();
        let (name, netns) =
            (testbed.topology.nodes[index].name.to_string(), testbed.fabric.netns(index).clone());
        Self { lab, index, name, netns, agent: testbed.agents[index].clone() }
    }

    /// Starts the agent, and waits for nothing.
    pub fn start(&self) {
        self.lab.testbed().start(self.index).unwrap();
    }

    /// Sends `signal` to the agent.
    pub fn signal(&self, signal: Signal) {
        self.lab.testbed().signal(self.index, signal);
        // The other threads run on until one of them has been scheduled to take the signal.
        if signal == Signal::SIGSTOP {
            wait_until("every thread to stop", || {
                let mut threads = fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap().flatten();
                threads.all(|thread| {
                    fs::read_to_string(thread.path().join("status"))
                        .is_ok_and(|status| status.contains("State:\tT"))
                })
            });
        }
    }

    /// Waits for the agent to end. From then on the oracle expects the others to route round the node.
    #[track_caller]
    pub fn await_exit(&self) -> ExitStatus {
        self.lab.faults().absent.insert(self.index);
        wait_for(&format!("{} to exit", self.name), || {
            let mut testbed = self.lab.testbed();
            let status = testbed.processes[self.index].as_mut().expect("it never started").exit_status();
            status.ok_or_else(|| format!("it runs, and its log ends with:\n{}", self.agent.log_tail(10)))
        })
    }

    /// Sends `signal`, and waits for the agent to end.
    #[track_caller]
    pub fn end(&self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.await_exit()
    }

    /// Ends the agent with `signal`, starts it again, and waits until it is initialized.
    #[track_caller]
    pub fn restart(&self, signal: Signal) {
        self.end(signal);
        self.start();
        self.await_initialized();
    }

    /// Waits until the agent says that it is initialized.
    #[track_caller]
    pub fn await_initialized(&self) {
        wait_for(&format!("{} to initialize", self.name), || {
            self.pid();
            let status = self.run("status --json");
            let initialized = serde_json::from_slice::<Value>(&status.stdout)
                .is_ok_and(|status| status["initialized"] == true);
            if initialized { Ok(()) } else { Err(printed(&status)) }
        });
    }

    /// The process id of the agent, which must be running.
    #[track_caller]
    pub fn pid(&self) -> u32 {
        let pid = self.lab.testbed().pid(self.index);
        pid.unwrap_or_else(|| panic!("the agent of {} is not running", self.name))
    }

    /// What the agent's process holds now.
    #[track_caller]
    pub fn usage(&self) -> Usage {
        Usage::of(self.pid())
    }

    /// All that the agent has logged, over all its runs.
    pub fn log(&self) -> String {
        self.agent.log_tail(usize::MAX)
    }

    /// Waits until the log holds `text`.
    #[track_caller]
    pub fn await_log(&self, text: &str) {
        wait_until(&format!("{} to log {text:?}", self.name), || self.log().contains(text));
    }

    /// Lays the TOML `settings` over the config file, for the next start or SIGHUP.
    pub fn configure(&self, settings: &str) {
        let settings = settings.parse().unwrap();
        let mut configured = self.lab.configured.borrow_mut();
        overlay(&mut configured.nodes[self.index].config, &settings);
        overlay(&mut self.lab.testbed().topology.nodes[self.index].config, &settings);
        self.agent.configure(&configured, self.index).unwrap();
    }

    /// Writes a file into the node's directory, and returns its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.agent.directory.join(name);
        fs::write(&path, content).unwrap();
        path
    }
}

fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into()
}

/// The agent's clients.
impl Node<'_> {
    /// Runs `weft` with `arguments` inside the node, however that ends.
    pub fn run(&self, arguments: &str) -> Output {
        let mut command = self.agent.command();
        self.netns.run(|| command.args(words(arguments)).output()).unwrap().unwrap()
    }

    /// Runs `weft`, which must succeed, and returns its standard output.
    #[track_caller]
    pub fn cli(&self, arguments: &str) -> String {
        let output = self.run(arguments);
        assert!(output.status.success(), "{}: `weft {arguments}` failed: {}", self.name, printed(&output));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Runs `weft`, which must exit with status 1, and returns all that it printed.
    #[track_caller]
    pub fn refused(&self, arguments: &str) -> String {
        let output = self.run(arguments);
        assert_eq!(output.status.code(), Some(1), "{}: `weft {arguments}`: {}", self.name, printed(&output));
        printed(&output)
    }

    /// Runs `weft` with `--json`.
    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.cli(&format!("{arguments} --json"))).unwrap()
    }

    /// The names of the neighbours in `state`, sorted, and once for each link.
    #[track_caller]
    pub fn neighbors(&self, state: &str) -> Vec<String> {
        let all = self.json("neighbors");
        let matching = all.as_array().unwrap().iter().filter(|neighbor| neighbor["state"] == state);
        let mut names: Vec<_> =
            matching.map(|neighbor| neighbor["node"].as_str().unwrap().to_owned()).collect();
        names.sort();
        names
    }

    /// Sends one request to the API. A `body` that is not empty is JSON.
    #[track_caller]
    pub fn http(&self, method: &str, path: &str, body: &str) -> Response {
        http::exchange(&self.agent.socket, method, path, body).unwrap()
    }

    /// Like [`Node::find_metric`], for one that must exist. A renamed counter would otherwise pass for zero.
    #[track_caller]
    pub fn metric(&self, pattern: &str) -> f64 {
        self.find_metric(pattern).unwrap_or_else(|| panic!("no metric matches {pattern:?}"))
    }

    /// The sum of the samples in `/metrics` whose name and labels hold every word of `pattern`.
    #[track_caller]
    pub fn find_metric(&self, pattern: &str) -> Option<f64> {
        let text = self.http("GET", "/metrics", "").body;
        let samples =
            text.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.rsplit_once(' '));
        let matching = samples.filter(|(series, _)| pattern.split(' ').all(|word| series.contains(word)));
        matching.map(|(_, value)| value.parse::<f64>().unwrap()).reduce(|a, b| a + b)
    }

    /// How many adjacencies have ended since the agent started.
    #[track_caller]
    pub fn adjacencies_lost(&self) -> u64 {
        self.metric("adjacencies_lost") as u64
    }

    /// Runs `weft prefix advertise`, and tells the oracle.
    #[track_caller]
    pub fn advertise(&self, prefixes: &[impl AsRef<str>]) {
        let prefixes = self.send_prefixes("advertise", prefixes);
        self.lab.testbed().topology.nodes[self.index].prefixes.extend(prefixes);
    }

    /// Runs `weft prefix withdraw`, and tells the oracle.
    #[track_caller]
    pub fn withdraw(&self, prefixes: &[impl AsRef<str>]) {
        let mut prefixes = self.send_prefixes("withdraw", prefixes);
        prefixes.sort();
        self.lab.testbed().topology.nodes[self.index]
            .prefixes
            .retain(|kept| prefixes.binary_search(kept).is_err());
    }

    #[track_caller]
    fn send_prefixes(&self, verb: &str, prefixes: &[impl AsRef<str>]) -> Vec<Prefix> {
        let lines: Vec<&str> = prefixes.iter().map(AsRef::as_ref).collect();
        self.cli(&format!("prefix {verb} --file {}", self.write("prefixes", lines.join("\n")).display()));
        lines.iter().map(|line| line.parse().unwrap()).collect()
    }

    /// Runs `weft drain`, and tells the oracle.
    #[track_caller]
    pub fn drain(&self) {
        self.cli("drain");
        self.lab.faults().drained.insert(self.index);
    }

    /// Runs `weft undrain`, and tells the oracle.
    #[track_caller]
    pub fn undrain(&self) {
        self.cli("undrain");
        self.lab.faults().drained.remove(&self.index);
    }
}

/// The node's kernel.
impl Node<'_> {
    /// Its IPv6 loopback address.
    pub fn ipv6(&self) -> IpAddr {
        loopback_v6(self.index).into()
    }

    /// Its IPv4 loopback address.
    pub fn ipv4(&self) -> IpAddr {
        loopback_v4(self.index).into()
    }

    /// Runs `ip`, which must succeed.
    #[track_caller]
    pub fn ip(&self, arguments: &str) -> String {
        self.netns.ip(&words(arguments)).unwrap()
    }

    /// The objects that `ip -json` lists.
    #[track_caller]
    pub fn ip_json(&self, arguments: &str) -> Vec<Value> {
        let text = self.ip(&format!("-json {arguments}"));
        if text.trim().is_empty() { Vec::new() } else { serde_json::from_str(&text).unwrap() }
    }

    /// Writes a setting such as `net/ipv4/ip_forward`.
    #[track_caller]
    pub fn sysctl(&self, path: &str, value: i32) {
        self.netns.run(|| fs::write(format!("/proc/sys/{path}"), value.to_string())).unwrap().unwrap();
    }

    /// Runs `tc`, which must succeed.
    #[track_caller]
    pub fn tc(&self, arguments: &str) -> String {
        self.netns.iproute2("tc", &words(arguments), "").unwrap()
    }

    /// The unicast routes that carry the agent's protocol number, in its table.
    pub fn table(&self) -> Table {
        self.lab.testbed().table(self.index).unwrap()
    }

    /// The outgoing interfaces, sorted, of the agent's route to exactly this prefix or address.
    pub fn interfaces_to(&self, prefix: impl ToString) -> Vec<String> {
        let hops = self.table().remove(&prefix.to_string().parse().unwrap());
        hops.into_iter().flatten().map(|hop| hop.interface).collect()
    }

    /// Waits until [`Self::interfaces_to`] gives `interfaces`. None stands for no route.
    #[track_caller]
    pub fn await_route(&self, prefix: impl ToString, interfaces: &[&str]) {
        let prefix = prefix.to_string();
        wait_for(&format!("{} to route {prefix} over {interfaces:?}", self.name), || {
            let has = self.interfaces_to(&prefix);
            if has == interfaces { Ok(()) } else { Err(format!("it has {has:?}")) }
        });
    }

    /// The number of IPv6 routes of all kinds. Unlike a table, it costs nothing to read.
    pub fn route_count(&self) -> usize {
        let tenants = self.lab.tenants.borrow();
        let _paused = Vec::from_iter(tenants.iter().map(|it| it.pause_routes()));
        let text = self.netns.run(|| fs::read_to_string("/proc/thread-self/net/rt6_stats")).unwrap().unwrap();
        usize::from_str_radix(text.split_whitespace().nth(3).unwrap(), 16).unwrap()
    }

    /// The ids of the nexthop objects that no route uses, directly or through a group.
    pub fn unused_nexthops(&self) -> Vec<u64> {
        let routes = ["-4", "-6"].map(|family| self.ip_json(&format!("{family} route show table all")));
        let mut used: Vec<_> = routes.iter().flatten().filter_map(|route| route["nhid"].as_u64()).collect();
        let objects = self.ip_json("nexthop show");
        let id = |object: &Value| object["id"].as_u64().unwrap();
        for object in &objects {
            if used.contains(&id(object)) {
                used.extend(object["group"].as_array().into_iter().flatten().map(id));
            }
        }
        objects.iter().map(id).filter(|id| !used.contains(id)).collect()
    }

    /// The packets that `interface` has sent.
    pub fn packets_sent(&self, interface: &str) -> u64 {
        self.netns.packets().unwrap()[interface].sent
    }

    /// Starts recording this node's route and nexthop events.
    pub fn monitor(&self) -> Monitor {
        Monitor::start(std::slice::from_ref(self))
    }
}
