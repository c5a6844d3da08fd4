//! A network namespace for each test, with `ip` as the independent witness.

use std::{
    env,
    io::{BufRead, BufReader, Write},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use serde_json::Value;

const INSIDE: &str = "WEFT_FIB_TEST_NAMESPACE";
pub(super) const PATIENCE: Duration = Duration::from_secs(30);

/// Runs the calling test again in a namespace of its own, where `test` finds `eth2` to `eth4`, with
/// those indices, and their other ends `far2` to `far4`.
pub(super) fn isolated(test: impl FnOnce()) {
    if env::var_os(INSIDE).is_some() {
        sysctl("ipv6/conf/default/accept_dad", 0);
        ip("link set lo up");
        (2..5).for_each(|index| add_link(&format!("eth{index}"), index));
        return test();
    }
    let name = thread::current().name().unwrap().to_owned();
    let user = if nix::unistd::geteuid().is_root() { &[][..] } else { &["--user", "--map-root-user"] };
    let output = (Command::new("unshare").args(user).arg("--net").arg(env::current_exe().unwrap()))
        .args(["--exact", &name])
        .env(INSIDE, "1")
        .env("PATH", env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin")
        .output()
        .expect("these tests need `unshare` from util-linux");
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(
        out.contains("ok. 1 passed"),
        "in its namespace, which takes root or user namespaces:\n{out}{err}"
    );
}

pub(super) fn add_link(name: &str, index: u32) {
    ip(&format!(
        "link add {name} index {index} type veth peer name far{index} index {}
         link set {name} up
         link set far{index} up",
        index + 100
    ));
}

pub(super) fn sysctl(name: &str, value: u32) {
    std::fs::write(format!("/proc/sys/net/{name}"), value.to_string()).unwrap();
}

/// Runs one `ip` command for each line.
#[track_caller]
pub(super) fn ip(commands: &str) {
    let mut child = Command::new("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn().unwrap();
    writeln!(child.stdin.take().unwrap(), "{commands}").unwrap();
    assert!(child.wait().unwrap().success(), "ip {commands}");
}

#[track_caller]
pub(super) fn show(arguments: &str) -> Vec<Value> {
    let output = Command::new("ip").args(["-j", "-N"]).args(arguments.split(' ')).output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("ip {arguments}: {output:?}"))
}

/// The routes of protocol 99, IPv4 first.
pub(super) fn our_routes() -> Vec<Value> {
    ["-4", "-6"].iter().flat_map(|family| show(&format!("{family} route show table all proto 99"))).collect()
}

/// The interfaces that a route uses, as `eth2 eth3`.
pub(super) fn devices(route: &Value) -> String {
    let hops = route["nexthops"].as_array().map_or(std::slice::from_ref(route), Vec::as_slice);
    hops.iter().filter_map(|hop| hop["dev"].as_str()).collect::<Vec<_>>().join(" ")
}

#[track_caller]
pub(super) fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out; the routes are {:?}", our_routes().first_chunk::<1>());
        thread::sleep(Duration::from_millis(5));
    }
}

/// A shell in another network namespace. It ends when its input closes.
pub(super) struct Neighbor(Child);

impl Neighbor {
    pub(super) fn new() -> Self {
        let mut shell = Command::new("unshare");
        shell.args(["--net", "sh", "-e"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut neighbor = Self(shell.spawn().unwrap());
        neighbor.run("true");
        neighbor
    }

    pub(super) fn pid(&self) -> u32 {
        self.0.id()
    }

    pub(super) fn run(&mut self, command: &str) {
        writeln!(self.0.stdin.as_mut().unwrap(), "{command}; echo done").unwrap();
        let answer = BufReader::new(self.0.stdout.as_mut().unwrap()).lines().next();
        assert_eq!(answer.transpose().unwrap().as_deref(), Some("done"), "{command}");
    }
}

impl Drop for Neighbor {
    fn drop(&mut self) {
        self.0.wait().unwrap();
    }
}
