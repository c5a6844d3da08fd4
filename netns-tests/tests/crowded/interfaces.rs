//! Among many interfaces, which keep coming.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, process::Command};

use weft_lab::netns::search_path;
use weft_netns_tests::{Crowd, Lab, Node, Process, Signal, wait_until};

use crate::{fib_status, findings};

const MANY_LINKS: usize = 120;

#[test]
fn an_agent_reroutes_and_restarts_in_the_middle_of_a_burst_of_interfaces() {
    let lab = Lab::ring(4).converged();
    lab.crowd(&["r1"], Crowd { idle_links: 2000, link_changes: 100, link_burst: 6000, ..Crowd::default() });
    let (r1, traffic) = (lab.node("r1"), lab.traffic("r0", "r2"));
    let transactions = fib_status(&r1)["transactions"].take();
    wait_until("the burst", || r1.netns.ip(&["link", "show", "pod20"]).is_ok());
    assert_eq!(fib_status(&r1)["transactions"], transactions, "other interfaces are no work for the FIB");
    r1.restart(Signal::SIGKILL);
    assert_eq!(traffic.finish().lost, 0);
    lab.link_down("r2", "r1");
    lab.await_routes();
    assert_eq!(r1.json("interfaces").as_array().unwrap().len(), 3 + 256);
}

#[test]
fn a_reload_finds_an_interface_that_the_agent_had_no_room_for() {
    let lab = Lab::line(2).config("r0", "interfaces = ['none']").build();
    lab.crowd(&["r0"], Crowd { idle_links: 300, ..Crowd::default() });
    let r0 = lab.node("r0");
    r0.ip("link add late index 5000 type veth peer name latepeer index 5001");
    r0.ip("address add 192.0.2.1/24 dev late");
    for name in ["late", "latepeer"] {
        r0.ip(&format!("link set {name} up"));
    }
    lab.start_all();
    r0.await_initialized();
    r0.configure("interfaces = ['eth*']\nredistribute = ['late']");
    r0.cli("reload");
    wait_until("the network", || lab.node("r1").interfaces_to("192.0.2.0/24") == ["eth0"]);
}

#[test]
fn an_alias_that_is_not_utf8_hides_no_link() {
    let lab = Lab::line(2).build();
    let mut ip = Command::new("ip");
    ip.args(["link", "set", "eth0", "alias"]).arg(OsStr::from_bytes(b"Malm\xf6")).env("PATH", search_path());
    assert!(lab.node("r0").netns.run(|| ip.status()).unwrap().unwrap().success());
    lab.start_all();
    lab.converge();
    lab.link_down("r1", "r0");
    lab.await_routes();
}

/// `r0` has many matched links that lead nowhere, with lower indices than its link to `r1`.
fn with_many_links(limit: &str) -> Lab {
    let lab = Lab::line(2).build();
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    let link = |n| {
        let (near, far) = (2 * n + 10, 2 * n + 11);
        format!(
            "link add ethx{n} index {near} type veth peer name far{n} index {far}\nlink set far{n} up\nlink set ethx{n} up\n"
        )
    };
    r0.netns.ip_batch(&(0..MANY_LINKS).map(link).collect::<String>()).unwrap();
    r1.start();
    start_with_file_limit(&lab, &r0, limit);
    r0.await_initialized();
    lab
}

fn start_with_file_limit(lab: &Lab, node: &Node, limit: &str) {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("ulimit {limit} && exec \"$0\" run --config \"$1\"")]);
    command.arg(&node.agent.binary).arg(node.agent.config_file());
    let process = Process::spawn(command, &node.netns, &node.agent.log_file()).unwrap();
    lab.testbed().processes[node.index] = Some(process);
    lab.faults().absent.remove(&node.index);
}

#[test]
fn more_links_than_the_soft_file_limit_all_work() {
    let lab = with_many_links("-Sn 100");
    lab.converge();
    assert!(lab.node("r0").usage().descriptors > MANY_LINKS);
}

#[test]
fn at_the_hard_file_limit_links_say_so_the_rest_works_and_a_freed_socket_is_reused() {
    let lab = with_many_links("-n 100");
    let r0 = lab.node("r0");
    r0.await_log("the limit of 100 open files");
    assert!(
        r0.cli("interfaces").contains("LimitNOFILE") && findings(&r0, "open files").contains("LimitNOFILE")
    );
    // These need files of their own, for the state directory and for a dump.
    r0.advertise(&["2001:db8:7::/48"]);
    assert_eq!(r0.json("fib resync")["drift"], 0);
    r0.netns
        .ip_batch(&(0..MANY_LINKS).map(|n| format!("link set ethx{n} down\n")).collect::<String>())
        .unwrap();
    lab.converge();
}
