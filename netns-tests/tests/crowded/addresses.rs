//! Addresses that other software has put on a link.

use weft_netns_tests::{Lab, wait_until};

#[test]
fn a_gateway_address_that_both_ends_share_is_never_spoken_from() {
    for address in
        ["fe80::1/64 nodad preferred_lft 0", "fe80::2/64 preferred_lft 0", "fe80::2/64 nodad", "fe80::1/64"]
    {
        let lab = Lab::line(2).build();
        for node in lab.nodes() {
            node.ip(&format!("address add dev eth0 {address}"));
        }
        lab.start_all();
        // The oracle knows each neighbour by the address that the kernel gave it.
        lab.converge();
        lab.traffic_v4("r0", "r1").finish();
    }
}

#[test]
fn a_point_to_point_address_is_advertised_with_the_network_that_the_kernel_routes_there() {
    let lab = Lab::line(2).config("r0", "redistribute = ['lo', 'ppp0']").converged();
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    let commands = "link add ppp0 index 7 type veth peer name far index 8\nlink set ppp0 up\nlink set far up
                    address add 192.0.2.1 peer 203.0.113.0/25 dev ppp0\n";
    r0.netns.ip_batch(commands).unwrap();
    let routed = |prefix| !r1.interfaces_to(prefix).is_empty();
    wait_until("the peer's network and our own end", || routed("203.0.113.0/25") && routed("192.0.2.1/32"));
    assert!(!routed("192.0.2.0/25"));
    r0.ip("address flush dev ppp0");
    lab.await_routes();
}
