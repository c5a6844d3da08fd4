//! Static routes and addresses: from the config, through `weft apply`, and across a reload.

use serde_json::Value;
use weft_netns_tests::{Lab, Node, Signal, wait_until};

const OFFICE: &str = "
    [[address]]
    interface = 'eth0'
    address = '192.0.2.1/24'
    [[route]]
    prefix = '10.1.0.0/16'
    via = '192.0.2.9'
    [[route]]
    prefix = '2001:db8:b::/48'
    blackhole = true
";

/// Its second route has a gateway that no interface reaches.
const UNREACHABLE: &str = "
    [[address]]
    interface = 'eth0'
    address = '198.51.100.1/24'
    [[route]]
    prefix = '10.2.0.0/16'
    blackhole = true
    [[route]]
    prefix = '10.3.0.0/16'
    via = '203.0.113.1'
";

/// The global addresses of `eth0`, and the destinations of the static routes.
fn configured(node: &Node) -> Vec<String> {
    let links = node.ip_json("address show dev eth0 scope global");
    let addresses =
        links.iter().flat_map(|link| link["addr_info"].as_array().unwrap()).map(|it| &it["local"]);
    let routes =
        ["-4", "-6"].map(|family| node.ip_json(&format!("{family} route show protocol 99 metric 511")));
    let destinations = routes.iter().flatten().map(|route| &route["dst"]);
    addresses.chain(destinations).filter_map(Value::as_str).map(Into::into).collect()
}

const IN_OFFICE: [&str; 3] = ["192.0.2.1", "10.1.0.0/16", "2001:db8:b::/48"];

fn apply(node: &Node, statics: &str) -> String {
    format!("apply {}", node.write("statics.toml", statics).display())
}

#[test]
fn configured_statics_are_installed_repaired_and_untouched_by_a_restart() {
    let lab = Lab::line(2).config("r0", OFFICE).build();
    let r0 = lab.node("r0");
    lab.start_all();
    wait_until("all routes", || configured(&r0) == IN_OFFICE && r0.table().len() == 3);
    assert_eq!(r0.ip_json("route show 10.1.0.0/16")[0]["gateway"], "192.0.2.9");
    assert_eq!(r0.ip_json("-6 route show 2001:db8:b::/48")[0]["type"], "blackhole");

    r0.ip("-4 address delete 192.0.2.1/24 dev eth0");
    wait_until("the address and its route to return", || configured(&r0) == IN_OFFICE);

    r0.await_initialized();
    let monitor = r0.monitor();
    r0.restart(Signal::SIGTERM);
    assert_eq!(monitor.finish(), [""; 0]);
    r0.end(Signal::SIGINT);
    assert_eq!(configured(&r0), ["192.0.2.1"]);
}

#[test]
fn an_advertised_static_route_draws_traffic_and_another_stays_private() {
    let lab = Lab::line(2).converged();
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    let statics = "route = [
        { prefix = '2001:db8:a::/48', blackhole = true, advertise = true },
        { prefix = '2001:db8:b::/48', blackhole = true },
    ]";
    r0.ip("address add 2001:db8:a::1/128 dev eth0 nodad");
    r0.cli(&apply(&r0, statics));
    wait_until("r1 to learn the prefix", || r1.interfaces_to("2001:db8:a::/48") == ["eth0"]);
    lab.traffic_to("r1", "2001:db8:a::1".parse().unwrap(), &["r0"]).finish();
    assert!(r1.interfaces_to("2001:db8:b::/48").is_empty());
    assert!(r0.refused(&apply(&r0, "")).contains("is empty"));
    r0.cli(&apply(&r0, "# none"));
    lab.await_routes();
}

#[test]
fn a_route_waits_for_its_interface_and_is_advertised_only_while_it_has_it() {
    let lab = Lab::line(2).converged();
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    r0.cli(&apply(&r0, "route = [{ prefix = '10.1.0.0/16', interface = 'lan0', advertise = true }]"));
    for _ in 0..2 {
        assert!(r0.cli("fib timeline static/10.1.0.0/16").contains("waits for up/lan0"));
        lab.await_routes();
        r0.netns.ip_batch("link add lan0 type veth peer lan1\nlink set lan0 up\nlink set lan1 up\n").unwrap();
        wait_until("the route", || r0.interfaces_to("10.1.0.0/16") == ["lan0"]);
        wait_until("its advertisement", || r1.interfaces_to("10.1.0.0/16") == ["eth0"]);
        r0.ip("link delete lan0");
        wait_until("its withdrawal", || r1.interfaces_to("10.1.0.0/16").is_empty());
    }
}

#[test]
fn apply_plans_then_applies_all_or_nothing_and_is_remembered() {
    let lab = Lab::line(2).converged();
    let r0 = lab.node("r0");
    let monitor = r0.monitor();
    let plan = r0.cli(&(apply(&r0, OFFICE) + " --dry-run"));
    assert!(plan.contains("create static/10.1.0.0/16: via 192.0.2.9"), "{plan}");
    assert_eq!(monitor.finish(), [""; 0]);

    r0.cli(&apply(&r0, OFFICE));
    assert_eq!(configured(&r0), IN_OFFICE);
    r0.await_log("create static/10.1.0.0/16");

    let complaint = r0.refused(&apply(&r0, UNREACHABLE));
    assert!(complaint.contains("10.3.0.0/16") && complaint.contains("invalid gateway"), "{complaint}");
    assert_eq!(configured(&r0), IN_OFFICE);
    let complaint = r0.refused(&apply(&r0, "\n[[route]]\nprefix = '10.1.2.3/16'\nblackhole = true"));
    assert!(complaint.contains("statics.toml:3") && complaint.contains("host bits"), "{complaint}");

    r0.end(Signal::SIGKILL);
    r0.ip("address flush dev eth0 scope global");
    r0.start();
    wait_until("what was applied to return", || configured(&r0) == IN_OFFICE);
    r0.await_initialized();
    r0.cli(&apply(&r0, "# none"));
    assert_eq!(configured(&r0), [""; 0]);
}

#[test]
fn a_reload_applies_the_difference_and_resets_no_adjacency() {
    let lab = Lab::line(3).config_all("spark.hold = '10m'").converged();
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    let (traffic, monitor) = (lab.traffic("r0", "r2"), r0.monitor());
    r1.configure(OFFICE);
    r1.signal(Signal::SIGHUP);
    wait_until("the statics", || configured(&r1) == IN_OFFICE);

    let own = r1.monitor();
    r1.configure("route = [{ prefix = '10.1.0.0/16', via = '192.0.2.9' }]\nprefixes = ['2001:db8:c::/48']");
    r1.cli("reload");
    assert_eq!(configured(&r1), IN_OFFICE[..2]);
    wait_until("the new prefix", || r0.interfaces_to("2001:db8:c::/48") == ["eth0"]);
    for (events, only) in
        [(own.finish(), "Deleted blackhole 2001:db8:b::/48"), (monitor.finish(), "2001:db8:c::/48")]
    {
        assert!(events.len() == 1 && events[0].contains(only), "{events:?}");
    }
    assert_eq!(traffic.finish().lost, 0);
}

#[test]
fn a_reload_that_cannot_work_changes_nothing_and_says_why() {
    let lab = Lab::line(2).converged();
    let r0 = lab.node("r0");
    let good = std::fs::read_to_string(r0.agent.config_file()).unwrap();
    for (addition, complaint) in [
        (format!("[spark]\nheartbeet = '1s'\n{OFFICE}"), "heartbeet"),
        (format!("[fib]\ntable = 7\n{OFFICE}"), "fib.table"),
        (UNREACHABLE.to_owned(), "invalid gateway"),
    ] {
        r0.write("weft.toml", format!("prefixes = ['2001:db8:c::/48']\n{good}\n{addition}"));
        r0.signal(Signal::SIGHUP);
        r0.await_log(complaint);
        let answer = r0.refused("reload");
        assert!(answer.contains(complaint), "{answer}");
        assert_eq!(configured(&r0), [""; 0]);
        lab.assert_routes();
    }
}

#[test]
fn a_route_through_a_gateway_on_somebody_elses_address_follows_that_links_carrier() {
    let lab = Lab::line(2).converged();
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    r0.netns
        .ip_batch("link add lan0 type veth peer lan1\nlink set lan0 up\naddress add 192.0.2.1/24 dev lan0\n")
        .unwrap();
    r0.cli(&apply(&r0, "route = [{ prefix = '10.1.0.0/16', via = '192.0.2.9', advertise = true }]"));
    for _ in 0..2 {
        r0.ip("link set lan1 up");
        wait_until("the advertisement", || r1.interfaces_to("10.1.0.0/16") == ["eth0"]);
        let monitor = r0.monitor();
        r0.restart(Signal::SIGTERM);
        assert_eq!(monitor.finish(), [""; 0]);
        r0.ip("link set lan1 down");
        wait_until("its withdrawal", || r1.interfaces_to("10.1.0.0/16").is_empty());
        assert!(r0.ip_json("route show 10.1.0.0/16").is_empty());
    }
    assert_eq!(r0.http("PUT", "/v1/statics", "{}").status, 400);
}
