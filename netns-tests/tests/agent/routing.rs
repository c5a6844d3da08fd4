//! Routes and packets, on each kind of fabric and through each kind of failure.

use std::net::UdpSocket;

use weft_netns_tests::{Lab, Signal, bulk_prefixes, wait_until};

#[test]
fn a_line_carries_both_families_both_ways() {
    let lab = Lab::line(4).converged();
    for (from, to) in [("r0", "r3"), ("r3", "r0")] {
        assert_eq!(lab.traffic(from, to).finish().lost, 0);
        assert_eq!(lab.traffic_v4(from, to).finish().lost, 0);
    }
}

#[test]
fn initialization_events_come_in_their_order() {
    let lab = Lab::line(2).converged();
    let status = lab.node("r0").json("status");
    let events = status["events"].as_array().unwrap();
    let names: Vec<_> = events.iter().map(|event| event["name"].as_str().unwrap()).collect();
    let expected = "AGENT_CONFIGURED LINK_DISCOVERED NEIGHBOR_DISCOVERED KVSTORE_SYNCED RIB_COMPUTED FIB_SYNCED \
                    PREFIX_DB_SYNCED ADJACENCY_DB_SYNCED INITIALIZED";
    assert_eq!(names.join(" "), expected);
    assert!(events.iter().map(|event| event["at_ms"].as_f64().unwrap()).is_sorted());
}

#[test]
fn a_ring_turns_round_a_cut_and_back() {
    let lab = Lab::ring(6).converged();
    let near = lab.node("r0");
    let far = lab.node("r2").ipv6();
    let (v6, v4) = (lab.traffic("r0", "r2"), lab.traffic_v4("r0", "r2"));
    lab.link_down("r1", "r2");
    lab.await_routes();
    assert_eq!(near.interfaces_to(far), ["eth5"]);
    v6.finish();
    v4.finish();
    lab.link_up("r1", "r2");
    lab.await_routes();
    assert_eq!(near.interfaces_to(far), ["eth0"]);
    assert_eq!(lab.traffic("r0", "r2").finish().lost, 0);
}

#[test]
fn a_clos_spreads_flows_over_its_spines() {
    let lab = Lab::clos(2, 4).converged();
    let leaf = lab.node("leaf0");
    let uplinks = leaf.interfaces_to(lab.node("leaf3").ipv6());
    assert_eq!(uplinks.len(), 2);
    let traffic = lab.traffic("leaf0", "leaf3");
    wait_until("both uplinks to carry traffic", || {
        uplinks.iter().all(|uplink| leaf.packets_sent(uplink) > 500)
    });
    assert_eq!(traffic.finish().lost, 0);
    lab.link_down("spine0", "leaf3");
    lab.await_routes();
    assert_eq!(lab.traffic_v4("leaf0", "leaf3").finish().lost, 0);
}

#[test]
fn metrics_choose_the_path() {
    let lab = Lab::links(&["a b =25", "a c", "c b"]).converged();
    assert_eq!(lab.node("a").interfaces_to(lab.node("b").ipv4()), ["eth1"]);
}

#[test]
fn parallel_links_share_the_load_and_any_one_is_enough() {
    let lab = Lab::links(&["a b", "a b", "a b", "b c"]).converged();
    let (a, c) = (lab.node("a"), lab.node("c"));
    assert_eq!(a.interfaces_to(c.ipv6()), ["eth0", "eth1", "eth2"]);
    for survivor in 0..3 {
        // The survivor comes up before the others go, and must carry the store's connection too.
        lab.testbed().set_end(survivor, a.index, true).unwrap();
        lab.await_routes();
        for link in (0..3).filter(|&link| link != survivor) {
            lab.testbed().set_end(link, a.index, false).unwrap();
        }
        c.advertise(&[format!("2001:db8:{survivor}::/48")]);
        lab.await_routes();
        assert_eq!(lab.traffic("a", "c").finish().lost, 0);
    }
}

#[test]
fn a_shared_segment_joins_every_pair() {
    let lab = Lab::links(&["a b c d", "d e"]).converged();
    assert_eq!(lab.node("a").neighbors("ESTABLISHED"), ["b", "c", "d"]);
    assert_eq!(lab.traffic_v4("a", "e").finish().lost, 0);
    // The others keep their carrier, so only silence tells them.
    lab.link_down("b", "a");
    lab.await_routes();
    assert_eq!(lab.node("a").neighbors("ESTABLISHED"), ["c", "d"]);
}

#[test]
fn anycast_goes_to_the_nearest_advertiser_that_lives() {
    let lab = Lab::line(4).prefix("r0", "192.0.2.0/24").prefix("r3", "192.0.2.0/24").converged();
    let received = || lab.traffic_to("r1", "192.0.2.1".parse().unwrap(), &["r0", "r3"]).finish().received;
    assert!(matches!(received()[..], [(1..), 0]));
    lab.link_down("r0", "r1");
    lab.await_routes();
    assert!(matches!(received()[..], [0, (1..)]));
}

#[test]
fn a_link_that_loses_one_direction_is_left_when_the_hold_time_ends() {
    let lab = Lab::ring(4).converged();
    let traffic = lab.traffic("r0", "r1");
    lab.silence("r0", "r1");
    lab.await_routes();
    let report = traffic.finish();
    // The probe sends at most one packet in 400 µs, and none while the machine is stalled. So this count
    // holds the outage to the hold time of 3 s, with a little for the news to travel, on a slow machine too.
    assert!((1..3_200_000 / 400).contains(&report.lost), "{report:?}");
    lab.unsilence("r0", "r1");
    lab.await_routes();
}

#[test]
fn a_dead_node_is_routed_round_and_its_prefixes_go() {
    let lab = Lab::ring(4).converged();
    lab.node("r1").end(Signal::SIGKILL);
    lab.await_routes();
    assert!(lab.node("r0").interfaces_to(lab.node("r1").ipv6()).is_empty());
    assert_eq!(lab.traffic("r0", "r2").finish().lost, 0);
    lab.node("r1").start();
    lab.converge();
}

#[test]
fn an_interface_may_be_recreated_or_renamed() {
    let lab = Lab::line(3).converged();
    lab.replace_link("r0", "r1");
    lab.await_routes();
    assert_eq!(lab.traffic("r0", "r2").finish().lost, 0);

    let node = lab.node("r2");
    let rename = |old, new| {
        node.netns.ip_batch(&format!("link set dev {old} down\nlink set dev {old} name {new} up\n"))
    };
    rename("eth1", "mgmt").unwrap();
    lab.faults().down.insert((1, node.index));
    lab.await_routes();
    rename("mgmt", "eth7").unwrap();
    lab.faults().down.clear();
    lab.testbed().topology.links[1].ends[1].interface = "eth7".into();
    lab.await_routes();
    assert_eq!(lab.traffic("r0", "r2").finish().lost, 0);
}

#[test]
fn a_packet_sent_into_a_dead_link_does_not_block_the_link_when_it_returns() {
    let lab = Lab::line(2).converged();
    let node = lab.node("r0");
    // The kernel's one unanswered solicitation is then its last within the test's patience.
    node.netns.set(&[("ipv6/neigh/eth0/retrans_time_ms", "600000")]).unwrap();
    // With the shipped settings the packet would find no route to begin with.
    node.netns.set(&[("ipv6/conf/eth0/ignore_routes_with_linkdown", "0")]).unwrap();
    lab.link_down("r1", "r0");
    lab.await_routes();
    let neighbor = lab.testbed().topology.links[0].ends[1].link_local;
    let send = || UdpSocket::bind("[::]:0").unwrap().send_to(&[], (neighbor, 9));
    wait_until("an unresolved neighbour", || {
        _ = node.netns.run(send).unwrap();
        node.ip("-6 neighbor show dev eth0").contains("INCOMPLETE")
    });
    lab.link_up("r1", "r0");
    lab.await_routes();
    assert_eq!(lab.traffic("r0", "r1").finish().lost, 0);
}

#[test]
fn a_loopback_address_is_advertised_for_as_long_as_it_exists() {
    let lab = Lab::line(2).converged();
    lab.node("r1").ip("address add 192.0.2.7/32 dev lo");
    wait_until("the route", || lab.node("r0").interfaces_to("192.0.2.7") == ["eth0"]);
    lab.node("r1").ip("address delete 192.0.2.7/32 dev lo");
    lab.await_routes();
}

#[test]
fn a_reroute_rewrites_no_route_on_a_node_that_kept_its_links() {
    let lab = Lab::links(&["a b", "b c", "a d =15", "d c"]).build();
    // Otherwise the kernel itself reports each route of a group that changes.
    lab.node("a").netns.set(&[("ipv4/nexthop_compat_mode", "0")]).unwrap();
    lab.start_all();
    lab.converge();
    lab.node("c").advertise(&bulk_prefixes(1000));
    lab.await_routes();
    let monitor = lab.node("a").monitor();
    lab.link_down("b", "c");
    lab.await_routes();
    let events = monitor.finish();
    assert!(!events.is_empty() && events.iter().all(|event| !event.contains("2001:db8:")), "{events:#?}");
}

#[test]
fn inline_next_hops_in_another_table_give_the_same_routes() {
    let lab =
        Lab::ring(4).config_all("fib = { nexthop_objects = false, table = 100, protocol = 77 }").converged();
    lab.link_down("r1", "r2");
    lab.await_routes();
    assert!(lab.node("r0").ip_json("nexthop show").is_empty());
    assert!(lab.node("r0").ip_json("-6 route show protocol 77").is_empty());
}
