//! The kernel settings that the package ships.

use weft_lab::sysctl::apply_shipped;
use weft_netns_tests::{Lab, wait_until};

use crate::findings;

#[test]
fn the_shipped_settings_undo_a_distributions_filter_which_drops_asymmetric_traffic() {
    let lab = Lab::links(&["a b", "b c", "c a"]).config("a", "link_metrics.eth0 = 50").build();
    let (a, b) = (lab.node("a"), lab.node("b"));
    for node in lab.nodes() {
        let links = node.ip_json("link show");
        for name in links.iter().map(|link| link["ifname"].as_str().unwrap()) {
            node.netns.set(&[(&format!("ipv4/conf/{name}/rp_filter"), "2")]).unwrap();
        }
    }
    lab.start_all();
    wait_until("two ways", || a.interfaces_to(b.ipv4()) == ["eth2"] && b.interfaces_to(a.ipv4()) == ["eth0"]);
    let (from, to) = (b.ipv4().to_string(), a.ipv4().to_string());
    let accepts = || a.netns.ip(&["route", "get", &to, "from", &from, "iif", "eth0"]).is_ok();
    assert!(!accepts());
    assert!(findings(&a, "reverse-path filter").contains("net.ipv4.conf.eth0.rp_filter=0"));

    for node in lab.nodes() {
        apply_shipped(&node.netns).unwrap();
    }
    assert_eq!(findings(&a, "reverse-path filter"), "");
    for (from, to) in [("a", "b"), ("b", "a")] {
        lab.traffic_v4(from, to).finish();
    }
}

#[test]
fn with_the_shipped_settings_a_connected_network_without_carrier_is_reached_through_the_fabric() {
    let networks = [("192.0.2.0/24", "192.0.2.1/24", "192.0.2.7"), ("fd07::/64", "fd07::1/64", "fd07::7")];
    let lab = Lab::line(2).prefix("r1", networks[0].0).prefix("r1", networks[1].0).converged();
    let r0 = lab.node("r0");
    r0.netns
        .ip_batch("link add lan index 7 type veth peer name far index 8\nlink set lan up\nlink set far up\n")
        .unwrap();
    let way = |host| r0.ip(&format!("route get {host}"));
    for (_, own, host) in networks {
        r0.ip(&format!("address add {own} dev lan"));
        wait_until("the connected route", || way(host).contains("dev lan"));
    }
    r0.ip("link set far down");
    wait_until("the fabric's routes", || networks.iter().all(|(.., host)| way(host).contains("dev eth0")));
}
