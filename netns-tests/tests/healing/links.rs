//! Interfaces change under the agent.

use std::time::Instant;

use weft_netns_tests::{Lab, Node, PATIENCE, Signal, bulk_prefixes, wait_until};

use crate::{heal, in_both_modes, unaided};

#[test]
fn a_flap_while_the_agent_is_stopped_is_repaired() {
    in_both_modes(Lab::line(3), |lab| {
        // First it loses its carrier, and then its own interface is set down.
        for (a, b) in [("r0", "r1"), ("r1", "r0")] {
            lab.node("r1").signal(Signal::SIGSTOP);
            lab.link_down(a, b);
            wait_until("r0 to lose its routes", || lab.node("r0").table().is_empty());
            lab.link_up(a, b);
            lab.node("r1").signal(Signal::SIGCONT);
            heal(lab, "a flap under SIGSTOP");
            lab.traffic_v4("r0", "r2").finish();
        }
    });
}

#[test]
fn a_link_that_flaps_fifty_times_comes_back() {
    in_both_modes(Lab::ring(3).config_all("spark.dampening = '500ms'"), |lab| {
        for _ in 0..50 {
            lab.link_down("r0", "r1");
            lab.link_up("r0", "r1");
        }
        heal(lab, "50 flaps, with 500 ms of dampening");
        lab.traffic("r0", "r1").finish();
        wait_until("no nexthop to be left over", || lab.node("r0").unused_nexthops().is_empty());
    });
}

#[test]
fn carrier_loss_in_the_middle_of_a_large_write_loses_no_route() {
    const ROUTES: usize = 20_000;
    let lab = unaided(Lab::ring(3)).converged();
    let r0 = lab.node("r0");
    let few = r0.route_count();
    r0.signal(Signal::SIGSTOP);
    lab.node("r1").advertise(&bulk_prefixes(ROUTES));
    wait_until("the agent to be caught in the middle", || {
        r0.signal(Signal::SIGCONT);
        let began = Instant::now();
        while r0.route_count() < few + 100 {
            assert!(began.elapsed() < PATIENCE, "the write never began");
        }
        r0.signal(Signal::SIGSTOP);
        let caught = r0.route_count() < few + ROUTES / 2;
        if !caught {
            r0.ip("nexthop flush");
        }
        caught
    });
    lab.link_down("r1", "r0");
    r0.signal(Signal::SIGCONT);
    let began = Instant::now();
    wait_until("all routes", || r0.route_count() >= few + ROUTES);
    println!("healed in {:.0?} after carrier loss in a write of {ROUTES} routes", began.elapsed());
    lab.await_routes();
}

#[test]
fn a_recreated_interface_is_used_again() {
    in_both_modes(Lab::line(3), |lab| {
        lab.replace_link("r0", "r1");
        heal(lab, "an interface was recreated");
        lab.traffic("r0", "r2").finish();
    });
}

#[test]
fn a_renamed_interface_is_used_under_its_new_name() {
    let lab = unaided(Lab::line(2)).converged();
    let r0 = lab.node("r0");
    r0.netns.ip_batch("link set eth0 down\nlink set eth0 name eth7\nlink set eth7 up\n").unwrap();
    lab.testbed().topology.links[0].ends[0].interface = "eth7".into();
    heal(&lab, "an interface was renamed");
    assert_eq!(r0.interfaces_to(lab.node("r1").ipv6()), ["eth7"]);
    lab.traffic("r0", "r1").finish();
}

fn link_local(node: &Node, flag: &str) -> Option<String> {
    let shown = node.ip_json(&format!("-6 address show dev eth0 scope link {flag}"));
    let addresses = shown.iter().flat_map(|link| link["addr_info"].as_array().unwrap());
    addresses.filter_map(|address| address["local"].as_str()).next().map(Into::into)
}

#[test]
fn an_interface_without_addresses_is_avoided_until_it_has_one_again() {
    let lab = Lab::ring(3).config_all("fib.resync_interval = '1h'").converged();
    let r0 = lab.node("r0");
    let address = link_local(&r0, "").unwrap();
    r0.ip("address flush dev eth0");
    lab.faults().down.insert((0, r0.index));
    heal(&lab, "addresses were flushed, by the other link");
    r0.ip(&format!("address add {address}/64 dev eth0"));
    lab.faults().down.clear();
    heal(&lab, "the address came back");
    lab.traffic("r0", "r1").finish();
}

#[test]
fn neighbours_follow_a_new_link_local_address() {
    let lab = unaided(Lab::line(2)).converged();
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    let old = link_local(&r0, "").unwrap();
    r0.netns
        .ip_batch(&format!("address add fe80::99/64 dev eth0\naddress delete {old}/64 dev eth0\n"))
        .unwrap();
    let began = Instant::now();
    wait_until("r1 to use the new address", || {
        let gateways: Vec<_> = r1.table().into_values().flatten().map(|hop| hop.gateway).collect();
        gateways == ["fe80::99".parse().ok(); 2] && r0.table().len() == 2
    });
    println!("healed in {:.0?} after a new link-local address", began.elapsed());
    r0.advertise(&["2001:db8:99::/48"]);
    wait_until("a flood from the new address", || r1.table().len() == 3);
    lab.traffic("r1", "r0").finish();
    lab.traffic_v4("r0", "r1").finish();
}

#[test]
fn an_interface_that_is_still_doing_dad_is_used_once_that_ends() {
    let lab = unaided(Lab::line(2)).build();
    let r0 = lab.node("r0");
    r0.netns.set(&[("ipv6/conf/eth0/accept_dad", "1"), ("ipv6/conf/eth0/dad_transmits", "2")]).unwrap();
    r0.netns.ip_batch("link set eth0 down\nlink set eth0 up\n").unwrap();
    wait_until("detection to begin", || link_local(&r0, "tentative").is_some());
    lab.start_all();
    wait_until("detection to end", || link_local(&r0, "-tentative").is_some());
    heal(&lab, "duplicate address detection ended");
    lab.traffic("r0", "r1").finish();
}
