//! The `/scheduler` routes and `weft fib`.

use serde_json::{Value, json};
use weft_netns_tests::{Lab, Node, wait_until};

use crate::unaided;

#[track_caller]
fn get(node: &Node, path: &str) -> Value {
    node.http("GET", &format!("/scheduler/{path}"), "").json()
}

#[track_caller]
fn text(node: &Node, path: &str) -> String {
    let response = node.http("GET", &format!("/scheduler/{path}"), "");
    assert_eq!(response.status, 200, "{response:?}");
    response.body
}

fn field(list: &Value, name: &str) -> Vec<Value> {
    list.as_array().unwrap().iter().map(|item| item[name].clone()).collect()
}

/// A time as the arguments take it.
fn seconds(milliseconds: u64) -> String {
    format!("{}.{:03}", milliseconds / 1000, milliseconds % 1000)
}

#[test]
fn history_timeline_and_graph_tell_when_a_route_came_and_went() {
    let lab = unaided(Lab::line(2)).converged();
    let (r0, r1, key) = (lab.node("r0"), lab.node("r1"), "route/2001:db8:5::/48");
    r1.advertise(&["2001:db8:5::/48"]);
    lab.await_routes();
    r1.withdraw(&["2001:db8:5::/48"]);
    lab.await_routes();

    let timeline = get(&r0, &format!("key-timeline?key={key}"));
    let actions: Vec<_> =
        field(&timeline["entries"], "operations").iter().map(|it| it[0]["action"].clone()).collect();
    assert_eq!(actions, ["create", "delete"]);
    assert_eq!(r0.json("fib timeline 2001:db8:5::/48"), timeline);
    assert!(r0.cli(&format!("fib timeline {key}")).contains(&format!("delete {key}")));

    let [came, went] = [0, 1].map(|at| &timeline["entries"][at]);
    let (number, at) = (&came["sequence"], seconds(came["time_ms"].as_u64().unwrap()));
    assert_eq!(field(&get(&r0, &format!("txn-history?seq-num={number}")), "changed"), [json!([key])]);
    let window = field(&get(&r0, &format!("txn-history?since={at}&until={at}")), "sequence");
    assert!(window.contains(number) && !window.contains(&went["sequence"]), "{window:?}");
    assert_eq!(field(&r0.json(&format!("fib history --since {at} --until {at}")), "sequence"), window);
    assert!(field(&r0.json("fib history --since 1h"), "sequence").contains(&json!(1)));
    let told = text(&r0, &format!("txn-history?format=text&seq-num={number}"));
    assert!(told.contains(&format!("create {key}: group")), "{told}");
    assert_eq!(r0.cli(&format!("fib history --seq-num {number}")).trim(), told.trim());

    let has_route = |graph: Value| field(&graph["nodes"], "key").contains(&json!(key));
    assert!(has_route(get(&r0, &format!("graph-snapshot?time={at}"))));
    assert!(has_route(r0.json(&format!("fib graph --time {at}"))));
    assert!(!has_route(get(&r0, "graph-snapshot")));
    assert!(text(&r0, "graph-snapshot?format=text").contains("depends on carrier/"));
    let dot = r0.cli("fib graph --dot");
    assert!(dot.starts_with("digraph") && dot.contains(&format!("\"route/{}/32\" -> \"group/", r1.ipv4())));
}

#[test]
fn a_dump_shows_each_side_and_a_resync_retries_on_request() {
    let lab = unaided(Lab::line(2)).converged();
    let r0 = lab.node("r0");
    assert!(get(&r0, "dump")["descriptors"].as_array().unwrap().contains(&json!("route")));
    assert!(r0.cli("fib dump").contains("nexthop"));
    let ids = field(&get(&r0, "dump?descriptor=nexthop&state=SB")["entries"], "metadata");
    assert_eq!(ids, [format!("id {}", r0.ip_json("nexthop show dev eth0")[0]["id"])]);

    let address = lab.node("r1").ipv4();
    r0.ip(&format!("route replace blackhole {address} protocol 12 metric 512"));
    let size = |view| get(&r0, &format!("dump?descriptor=route&{view}"))["entries"].as_array().unwrap().len();
    wait_until("the views to part", || ["state=NB", "view=internal", "state=SB"].map(size) == [2, 1, 1]);
    assert!(r0.cli("fib dump route --view NB").contains(&format!("route/{address}/32: group")));
    assert!(text(&r0, "dump?descriptor=interface&format=text").contains("eth0 up"));

    wait_until("the route to fail", || r0.cli("fib graph").contains("[failed]"));
    let resync = |arguments| r0.http("POST", &format!("/scheduler/downstream-resync?{arguments}"), "");
    let plain = resync("retry=0&verbose=false").json();
    assert_eq!((&plain["graph"], &plain["transaction"]["totals"]["create"]), (&Value::Null, &json!(0)));
    let retried = resync("retry=true&verbose=1").json();
    assert!(retried["graph"]["nodes"].is_array() && retried["transaction"]["totals"]["failed"] == 1);
    assert!(resync("format=text").body.contains("downstream resync"));
    assert!(r0.refused("fib resync --retry").contains("protocol 12"));
}

#[test]
fn a_wrong_argument_is_refused_by_name_and_the_right_ones_are_documented() {
    let lab = unaided(Lab::line(2)).converged();
    let r0 = lab.node("r0");
    for (method, path, status, complaint) in [
        ("GET", "txn-history?seq-num=x", 400, "seq-num"),
        ("GET", "txn-history?seq-num=999999", 404, "999999"),
        ("GET", "txn-history?since=-1", 400, "since"),
        ("GET", "txn-history?until=99999999999999999999", 400, "until"),
        ("GET", "txn-history?format=dot", 400, "format"),
        ("GET", "txn-history?sequence=1", 400, "sequence"),
        ("GET", "key-timeline", 400, "key"),
        ("GET", "key-timeline?key=nonsense", 400, "nonsense"),
        ("GET", "graph-snapshot?time=noon", 400, "time"),
        ("GET", "dump?descriptor=vlan", 404, "route"),
        ("GET", "dump?descriptor=route&state=east", 400, "NB, SB or internal"),
        ("POST", "downstream-resync?retry=perhaps", 400, "retry"),
    ] {
        let response = r0.http(method, &format!("/scheduler/{path}"), "");
        assert!(response.status == status && response.body.contains(complaint), "{path}: {response:?}");
    }
    assert!(r0.refused("fib dump vlan").contains("not a descriptor"));

    let paths = r0.http("GET", "/openapi.json", "").json()["paths"].take();
    for (method, path, arguments) in [
        ("get", "txn-history", &["seq-num", "since", "until", "limit", "format"][..]),
        ("get", "key-timeline", &["key", "format"]),
        ("get", "graph-snapshot", &["time", "format"]),
        ("get", "dump", &["descriptor", "state", "format"]),
        ("post", "downstream-resync", &["retry", "verbose", "format"]),
    ] {
        assert_eq!(field(&paths[format!("/scheduler/{path}")][method]["parameters"], "name"), arguments);
    }
}
