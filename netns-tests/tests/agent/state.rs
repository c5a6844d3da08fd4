//! What an agent keeps on disk, and what it leaves in the kernel.

use std::{fs, io::Write};

use nix::mount::{MsFlags, mount};
use weft_netns_tests::{Lab, Signal};

#[test]
fn a_drain_and_a_prefix_survive_a_kill_straight_after_the_command() {
    let lab = Lab::ring(4).converged();
    let node = lab.node("r1");
    node.advertise(&["2001:db8:1::/48"]);
    node.drain();
    node.restart(Signal::SIGKILL);
    lab.converge();
    assert_eq!(node.json("status")["drained"], true);

    // They hold from the first advertisement, so the next restart moves nothing.
    let monitor = lab.monitor();
    node.restart(Signal::SIGTERM);
    lab.converge();
    assert_eq!(monitor.finish(), [""; 0]);
}

#[test]
fn a_damaged_state_file_is_set_aside_and_named_and_the_node_starts_drained() {
    let lab = Lab::ring(4).converged();
    let node = lab.node("r1");
    node.drain();
    node.undrain();
    node.end(Signal::SIGTERM);
    let files = || fs::read_dir(node.agent.state_dir()).unwrap().map(|file| file.unwrap().path());
    for file in files() {
        fs::write(file, "damaged").unwrap();
    }
    node.start();
    lab.faults().drained.insert(node.index);
    lab.converge();
    assert_eq!(node.json("status")["drained"], true);
    let (log, status) = (node.log(), node.cli("status"));
    let mut kept = files().filter(|file| fs::read(file).is_ok_and(|bytes| bytes == b"damaged"));
    let named = |file: &str| log.contains(file) && status.contains(file);
    assert!(kept.any(|file| named(file.to_str().unwrap())), "{status}");
    node.undrain();
    lab.converge();
}

#[test]
fn a_full_disk_fails_the_command_and_not_the_agent() {
    let lab = Lab::ring(4).build();
    let node = lab.node("r1");
    let disk = node.agent.state_dir();
    fs::create_dir(&disk).unwrap();
    mount(Some("disk"), &disk, Some("tmpfs"), MsFlags::empty(), Some("size=256k,mode=700")).unwrap();
    lab.start_all();
    lab.converge();
    let mut filler = fs::File::create(disk.join("filler")).unwrap();
    while filler.write_all(&[0; 4096]).is_ok() {}

    for command in ["drain", "prefix advertise 2001:db8:1::/48"] {
        let complaint = node.refused(command);
        assert!(complaint.contains("No space left"), "{complaint}");
    }
    assert_eq!(node.json("status")["drained"], false);
    lab.link_down("r1", "r2");
    lab.converge();

    filler.set_len(0).unwrap();
    node.drain();
    lab.converge();
}

#[test]
fn cleanup_removes_what_a_dead_agent_left_and_nothing_else() {
    let lab = Lab::ring(4).converged();
    let node = lab.node("r0");
    node.ip("nexthop add id 7 via fe80::1 dev eth0");
    node.ip("-6 route add 2001:db8:7::/48 nhid 7");
    let cleanup = format!("cleanup --config {}", node.agent.config_file().display());
    node.refused(&cleanup);
    lab.assert_routes();

    node.end(Signal::SIGKILL);
    assert!(!node.table().is_empty());
    node.cli(&cleanup);
    assert!(node.table().is_empty());
    assert_eq!(node.ip_json("nexthop show").len(), 1);
    assert_eq!(node.ip_json("-6 route show 2001:db8:7::/48").len(), 1);

    // With an empty kernel, as after a reboot, the start is a cold one.
    node.start();
    lab.converge();
}
