//! The doctor beside real nftables and iptables. It blames a chain just when packets do not get through it.

use weft_netns_tests::{Lab, Node};

fn nft(node: &Node, rules: &str) {
    node.netns.iproute2("nft", &["-f", "-"], &format!("flush ruleset\n{rules}\n")).unwrap();
}

fn chain(hook: &str, policy: &str, rules: &str) -> String {
    format!(
        "table inet t {{\nchain c {{\ntype filter hook {hook} priority 0; policy {policy}\n{rules}\n}}\n}}"
    )
}

fn blames_firewall(node: &Node) -> bool {
    node.findings().iter().any(|finding| finding.contains("firewall"))
}

#[test]
fn a_chain_that_drops_transit_is_named_and_one_that_passes_it_is_not() {
    let lab = Lab::line(3).converged();
    let r1 = lab.node("r1");
    let dropping = [
        chain("forward", "drop", ""),
        chain(
            "forward",
            "drop",
            "ct state vmap { established : accept, invalid : drop }\niifname { \"lan\", \"wan\" } accept",
        ),
        chain(
            "forward",
            "drop",
            "ct state established,related accept\niifname \"lan\" accept\ntcp dport 22 accept",
        ),
        chain("forward", "accept", "iifname \"eth0\" counter reject"),
    ];
    for rules in dropping {
        nft(&r1, &rules);
        r1.await_finding("`nft list chain inet t c`");
        lab.node("r0").await_finding("r1 does not forward");
    }
    let passing = [
        chain("forward", "drop", "iifname \"eth*\" oifname \"eth*\" accept"),
        chain("forward", "drop", "iifname { \"eth0\", \"eth1\" } accept"),
        chain("forward", "drop", "ct state vmap { established : accept, new : accept }"),
        chain("forward", "drop", "iifname != { \"lan\", \"wan\" } udp dport { 7, 1000-65535 } accept"),
        chain("forward", "accept", "ip saddr 192.0.2.0/24 drop\nct state invalid drop"),
    ];
    for rules in passing {
        nft(&r1, &rules);
        assert!(!blames_firewall(&r1), "{rules}");
        assert_eq!(lab.traffic_v4("r0", "r2").finish().lost, 0);
    }
}

#[test]
fn the_rules_of_a_container_engine_are_followed_through_their_jumps() {
    let lab = Lab::line(3).converged();
    let r1 = lab.node("r1");
    let iptables =
        |rule: &str| r1.netns.iproute2("iptables-nft", &Vec::from_iter(rule.split(' ')), "").unwrap();
    for rule in [
        "-P FORWARD DROP",
        "-N USER",
        "-A USER -j RETURN",
        "-A FORWARD -j USER",
        "-A FORWARD -i br0 ! -o br0 -j ACCEPT",
    ] {
        iptables(rule);
    }
    r1.await_finding("does not forward IPv4 packets from eth0 to eth1");
    iptables("-I USER -i eth+ -o eth+ -j ACCEPT");
    r1.await_clean_bill();
    assert_eq!(lab.traffic_v4("r0", "r2").finish().lost, 0);
}

#[test]
fn a_chain_that_drops_what_the_agents_say_is_named() {
    let faults = [
        (chain("input", "drop", "ct state established accept"), "drops Spark's packets"),
        (chain("input", "drop", "meta l4proto { icmp, icmpv6 } accept"), "drops Spark's packets"),
        (
            chain("input", "drop", "meta l4proto icmpv6 accept\nudp dport { 53, 6600-6670 } accept"),
            "drops the KvStore's packets",
        ),
        (chain("input", "accept", "udp dport 6671 drop"), "drops the KvStore's packets"),
        (chain("input", "drop", "udp dport 6670-6671 accept"), "drops neighbour discovery"),
    ];
    for (rules, cause) in faults {
        let lab = Lab::line(2).build();
        nft(&lab.node("r0"), &rules);
        lab.start_all();
        lab.node("r0").await_finding(cause);
        assert!(!blames_firewall(&lab.node("r1")));
        nft(&lab.node("r0"), "");
        lab.converge();
    }
}
