//! The `[fib]` settings, and changing them across a restart.

use serde_json::{Value, json};
use weft_netns_tests::{Lab, Node, Signal, wait_until};

use crate::unaided;

fn routes(node: &Node, protocol: u8) -> Vec<Value> {
    let show = |family| node.ip_json(&format!("-Numeric {family} route show table all protocol {protocol}"));
    ["-4", "-6"].into_iter().flat_map(show).collect()
}

#[test]
fn switching_nexthop_objects_off_and_on_loses_no_packet() {
    let lab = unaided(Lab::links(&["a b", "b c", "b c", "c d"])).converged();
    let traffic = [lab.traffic("a", "d"), lab.traffic_v4("a", "d"), lab.traffic("d", "a")];
    let b = lab.node("b");
    for objects in [false, true] {
        b.configure(&format!("fib.nexthop_objects = {objects}"));
        b.restart(Signal::SIGTERM);
        wait_until("the routes to change their form", || {
            routes(&b, 99).iter().all(|route| route["nhid"].is_u64() == objects)
                && b.ip_json("nexthop show").is_empty() != objects
        });
        lab.converge();
        traffic.iter().for_each(|traffic| traffic.flow(100));
    }
    assert_eq!(traffic.map(|traffic| traffic.finish().lost), [0; 3]);
}

#[test]
fn routes_carry_the_configured_table_protocol_metric_and_source() {
    let lab = unaided(Lab::line(2)).build();
    let r0 = lab.node("r0");
    let (v4, v6) = (r0.ipv4(), r0.ipv6());
    r0.configure(&format!(
        "fib = {{ table = 1000, protocol = 77, metric = 20, source_v4 = '{v4}', source_v6 = '{v6}' }}"
    ));
    lab.start_all();
    lab.converge();
    let shown: Vec<_> =
        routes(&r0, 77).iter().map(|it| json!([it["table"], it["metric"], it["prefsrc"]])).collect();
    assert_eq!(shown, [json!(["1000", 20, v4]), json!(["1000", 20, v6])]);
    assert_eq!(r0.ip_json("nexthop show protocol 77").len(), r0.ip_json("nexthop show").len());
    assert!(routes(&r0, 99).is_empty());

    // The kernel deletes an IPv4 route along with its source address.
    let sources = || routes(&r0, 77).iter().map(|route| route["prefsrc"].clone()).collect::<Vec<_>>();
    r0.ip(&format!("address delete {v4}/32 dev lo"));
    wait_until("a route without the source", || sources() == [Value::Null, json!(v6)]);
    r0.ip(&format!("address add {v4}/32 dev lo"));
    wait_until("the source to return", || sources() == [json!(v4), json!(v6)]);
}

#[test]
fn a_new_metric_replaces_the_old_routes_and_loses_no_packet() {
    let lab = unaided(Lab::line(3)).converged();
    let (r1, traffic) = (lab.node("r1"), [lab.traffic("r0", "r2"), lab.traffic_v4("r0", "r2")]);
    r1.configure("fib.metric = 900");
    r1.restart(Signal::SIGTERM);
    wait_until("only the new metric", || {
        routes(&r1, 99).iter().map(|route| &route["metric"]).eq([900; 4].iter())
    });
    assert_eq!(traffic.map(|traffic| traffic.finish().lost), [0; 2]);
}
