//! A lab in which one node has something of everything to show.

use std::path::Path;

use serde_json::Value;
use weft_netns_tests::{Lab, Node, wait_until};

use crate::fabric::await_agreement;

/// The node that is asked: a border, with two equal-cost paths to `d`.
pub(crate) const SUBJECT: &str = "a";
pub(crate) const WEB: &str = "127.0.0.1:6680";

const LINKS: [&str; 5] = ["a b @west", "a c @west", "b d @west", "c d @west", "a e @east"];

/// The last route waits for an interface.
pub(crate) const STATICS: &str = "
    address = [{ interface = 'eth0', address = '192.0.2.1/24' }]
    route = [
        { prefix = '10.1.0.0/16', via = '192.0.2.9', interface = 'eth0' },
        { prefix = '10.2.0.0/16', blackhole = true, advertise = true },
        { prefix = '10.3.0.0/16', interface = 'missing0' },
    ]";

/// Whether an element of the array that `command` prints is as `wanted`.
fn lists(node: &Node, command: &str, wanted: impl Fn(&Value) -> bool) -> bool {
    node.json(command).as_array().unwrap().iter().any(wanted)
}

/// Returns once nothing is in motion, so that two such labs give the same answers.
pub(crate) fn build(binary: &Path) -> Lab {
    let lab = Lab::links(&LINKS)
        .binary(binary)
        .config_all("segment_routing.enabled = true\nkvstore.flood_tree = true")
        .config("d", "kvstore.flood_root = true")
        .config(SUBJECT, &format!("web.listen = '{WEB}'\nsummary = [{{ prefix = '2001:db8:100::/40' }}]"))
        .converged();
    let a = lab.node(SUBJECT);
    a.cli(&format!("apply {}", a.write("statics.toml", STATICS).display()));
    a.cli("prefix advertise 198.51.100.0/24 --tag own --min-nexthops 1");
    a.cli("kv set leader a --persist --ttl 10m --area west");
    a.cli("kv set lease a --keep --ttl 10m --area west");
    lab.node("b").cli("prefix advertise 203.0.113.0/24");
    lab.node("e").cli("prefix advertise 2001:db8:100::/48");
    lab.node("d").cli("prefix advertise 203.0.113.0/24 --path-preference 200 --tag far");

    wait_until("the preferred advertiser", || a.interfaces_to("203.0.113.0/24").len() == 2);
    for prefix in ["2001:db8:100::/40", "10.2.0.0/16"] {
        wait_until("the border's own routes", || lab.node("d").interfaces_to(prefix).len() == 2);
        assert!(lists(&a, &format!("routes {prefix}"), |route| route["state"] == "installed"));
    }
    wait_until("the flood tree", || {
        lists(&a, "kv tree", |tree| {
            tree["roots"][0]["parent"].is_string() && tree["roots"][0]["active"] == false
        })
    });
    wait_until("the round trips", || !lists(&a, "neighbors", |neighbor| neighbor["rtt_ms"].is_null()));
    await_agreement(&lab);
    lab
}
