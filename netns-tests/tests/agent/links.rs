//! Tunnels, links without multicast, and links that lose large packets.

use std::{
    fs::File,
    io::{Read, Write},
    os::fd::AsRawFd,
    thread,
};

use weft_netns_tests::{Lab, Node, Signal, wait_until};

/// Makes the interface `tun0`, which like WireGuard's gets no address from the kernel.
fn open_tun(node: &Node) -> File {
    let open = || {
        let file = File::options()
            .read(true)
            .write(true)
            .open("/dev/net/tun")
            .expect("this test needs /dev/net/tun");
        let mut request = [0u8; size_of::<libc::ifreq>()];
        request[..4].copy_from_slice(b"tun0");
        request[libc::IFNAMSIZ..][..2]
            .copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as u16).to_ne_bytes());
        #[allow(unsafe_code)]
        // SAFETY: the buffer has the size of the structure that this call reads and writes.
        let outcome = unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
        assert_eq!(outcome, 0);
        file
    };
    let file = node.netns.run(open).unwrap();
    node.ip("link set tun0 addrgenmode none");
    node.ip("link set tun0 up");
    file
}

/// Passes on the packets that `passes`, until the interface is deleted.
fn relay(from: &File, to: &File, passes: fn(&[u8]) -> bool) {
    let (mut from, mut to, mut buffer) = (from.try_clone().unwrap(), to.try_clone().unwrap(), [0; 2000]);
    thread::spawn(move || {
        while let Ok(length) = from.read(&mut buffer) {
            if passes(&buffer[..length]) {
                _ = to.write(&buffer[..length]);
            }
        }
    });
}

fn with_tunnel(lab: &Lab, passes: fn(&[u8]) -> bool, test: impl FnOnce(&[Node; 2])) {
    let nodes = ["r0", "r1"].map(|name| lab.node(name));
    let [a, b] = nodes.each_ref().map(open_tun);
    relay(&a, &b, passes);
    relay(&b, &a, passes);
    test(&nodes);
    nodes.iter().for_each(|node| _ = node.ip("link delete tun0"));
}

#[test]
fn a_tunnel_without_an_address_gets_one_that_outlasts_restarts_and_flaps() {
    let lab = Lab::line(2).build();
    with_tunnel(
        &lab,
        |_| true,
        |[r0, r1]| {
            lab.assert_routes_over("tun0");
            let (address, monitor) = (r0.ip("-brief address show tun0"), lab.monitor());
            r0.restart(Signal::SIGKILL);
            assert_eq!((monitor.finish(), r0.metric("fib_writes_total")), (vec![], 0.0));
            r0.ip("link set tun0 down");
            r0.await_route(r1.ipv4(), &[]);
            r0.ip("link set tun0 up");
            r0.await_route(r1.ipv4(), &["tun0"]);
            assert_eq!(r0.ip("-brief address show tun0"), address);
        },
    );
}

#[test]
fn a_link_without_multicast_works_by_unicast() {
    let lab = Lab::line(2).build();
    with_tunnel(
        &lab,
        |packet| packet[0] >> 4 == 4 || packet[24] != 0xff,
        |nodes| {
            for (node, [own, other]) in nodes.iter().zip([["a", "b"], ["b", "a"]]) {
                node.ip(&format!("address add fe80::{own}/64 dev tun0"));
                node.configure(&format!("neighbor = [{{ interface = 'tun0', address = 'fe80::{other}' }}]"));
            }
            lab.assert_routes_over("tun0");
        },
    );
}

#[test]
fn vxlan_carries_both_families() {
    let lab = Lab::line(2).build();
    for (node, [own, other]) in lab.nodes().iter().zip([[1, 2], [2, 1]]) {
        node.ip(&format!("address add 192.0.2.{own}/30 dev eth0"));
        node.ip(&format!("link add vx0 up type vxlan id 7 remote 192.0.2.{other} dstport 4789 dev eth0"));
    }
    lab.assert_routes_over("vx0");
}

#[test]
fn ends_that_disagree_on_the_mtu_say_so_and_keep_the_link_as_a_last_resort() {
    let lab = Lab::ring(3).converged();
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    r0.ip("link set eth0 mtu 9000");
    r0.await_route(r1.ipv6(), &["eth2"]);
    r1.await_route(r0.ipv6(), &["eth1"]);
    assert!(
        r0.cli("doctor").contains("the MTU is 9000 here and 1500 there")
            && r1.cli("doctor").contains("1500 here and 9000 there")
    );
    lab.link_down("r0", "r2");
    r0.await_route(r1.ipv6(), &["eth0"]);
    assert_eq!(lab.traffic("r0", "r1").finish().lost, 0);
}

#[test]
fn a_path_that_is_one_byte_too_narrow_is_found_by_both_ends() {
    let lab = Lab::line(2).config_all("spark.heartbeat = '100ms'").build();
    with_tunnel(
        &lab,
        |packet| packet.len() < 1500,
        |nodes| {
            lab.assert_routes_over("tun0");
            let complains = |node: &Node| {
                node.cli("neighbors").contains("packets of the full MTU of 1500 bytes are lost")
            };
            wait_until("both ends to say so", || nodes.iter().all(complains));
            nodes.iter().for_each(|node| _ = node.ip("link set tun0 mtu 1499"));
            wait_until("the fault to clear", || {
                nodes.iter().all(|node| !node.cli("neighbors").contains("MTU"))
            });
        },
    );
}
