//! Starts that must fail with a reason, and before anything touches the kernel.

use std::{
    fs::{self, Permissions},
    net::UdpSocket,
    os::unix::fs::PermissionsExt,
    process::Command,
};

use weft_netns_tests::{Lab, Node, Process, Signal, drop_network_privileges, wait_for};

/// A node whose routes are still in its kernel, as a crash leaves them.
fn crashed() -> Lab {
    let lab = Lab::line(2).converged();
    lab.node("r0").end(Signal::SIGKILL);
    lab
}

/// Runs an agent in `node` on `config`, and returns its complaint.
#[track_caller]
fn refusal(node: &Node, config: &str, prepare: impl FnOnce(&mut Command)) -> String {
    let (monitor, log) = (node.monitor(), node.write("refusal", ""));
    let mut command = node.agent.command();
    prepare(command.args(["run", "--config"]).arg(node.write("other.toml", config)));
    let mut process = Process::spawn(command, &node.netns, &log).unwrap();
    let status = wait_for("the agent to give up", || process.exit_status().ok_or("it runs"));
    let complaint = fs::read_to_string(log).unwrap();
    assert_eq!(status.code(), Some(1), "{complaint}");
    assert_eq!(monitor.finish(), [""; 0]);
    complaint
}

fn config(node: &Node) -> String {
    fs::read_to_string(node.agent.config_file()).unwrap()
}

#[track_caller]
fn assert_names(complaint: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| complaint.contains(part)), "{complaint}");
}

#[test]
fn a_wrong_config_gets_file_line_cause_and_remedy() {
    let lab = crashed();
    let node = lab.node("r0");
    let complaint = refusal(&node, &format!("\ninterface = []\n{}", config(&node)), |_| ());
    assert_names(&complaint, &["other.toml:2: unknown key `interface`; did you mean `interfaces`?"]);
}

#[test]
fn a_missing_capability_is_named() {
    let lab = crashed();
    let node = lab.node("r0");
    let complaint = refusal(&node, &config(&node), |command| _ = drop_network_privileges(command));
    assert_names(&complaint, &["CAP_NET_ADMIN"]);
}

#[test]
fn a_key_file_that_others_can_read_is_refused() {
    let lab = crashed();
    let node = lab.node("r0");
    fs::set_permissions(&node.agent.key_file, Permissions::from_mode(0o644)).unwrap();
    assert_names(&refusal(&node, &config(&node), |_| ()), &["fabric.key", "chmod"]);
}

#[test]
fn a_port_in_use_is_named() {
    let lab = crashed();
    let node = lab.node("r0");
    for port in ["6670", "6671"] {
        let _taken = node.netns.run(|| UdpSocket::bind(format!("[::]:{port}"))).unwrap().unwrap();
        assert_names(&refusal(&node, &config(&node), |_| ()), &[port, "in use"]);
    }
}

#[test]
fn a_second_agent_on_a_state_directory_or_socket_is_refused_and_the_first_goes_on() {
    let lab = Lab::line(2).converged();
    let node = lab.node("r0");
    let other_ports = format!("spark.port = 7000\nkvstore.port = 7001\n{}", config(&node));
    let [socket, state] =
        [&node.agent.socket, &node.agent.state_dir()].map(|path| path.display().to_string());
    for (shared, own) in [(&socket, &state), (&state, &socket)] {
        let complaint = refusal(&node, &other_ports.replace(own, &format!("{own}2")), |_| ());
        assert_names(&complaint, &[shared, "another"]);
    }
    assert_eq!(node.neighbors("ESTABLISHED"), ["r1"]);
    assert_eq!(fs::metadata(socket).unwrap().permissions().mode() & 0o777, 0o660);
}

#[test]
fn forwarding_that_is_off_is_reported_in_the_log_and_in_status() {
    let lab = Lab::line(2).build();
    lab.node("r0").netns.set(&[("ipv6/conf/all/forwarding", "0")]).unwrap();
    lab.start_all();
    lab.converge();
    let setting = "net.ipv6.conf.all.forwarding";
    lab.node("r0").await_log(setting);
    assert_names(&lab.node("r0").cli("status"), &[setting]);
    assert!(!lab.node("r1").cli("status").contains(setting));
}
