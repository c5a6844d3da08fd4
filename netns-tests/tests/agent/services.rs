//! Hosts, leases, a drained first start, and the stream of routes.

use std::{collections::BTreeMap, fs};

use serde_json::Value;
use weft_netns_tests::{Lab, Node, Process, Signal, bulk_prefixes, wait_for, wait_until};

const SERVICE: &str = "192.0.2.53/32";

#[test]
fn a_host_is_reached_and_never_crossed_and_needs_no_forwarding() {
    let lab =
        Lab::links(&["a b", "b c", "c d", "a host", "host d"]).config("host", "transit = false").build();
    let (a, host, d) = (lab.node("a"), lab.node("host"), lab.node("d"));
    host.sysctl("net/ipv6/conf/all/forwarding", 0);
    lab.start_all();
    a.await_route(host.ipv6(), &["eth3"]);
    host.await_route(d.ipv6(), &["eth4"]);
    a.await_route(d.ipv6(), &["eth0"]);
    let status = host.json("status");
    assert_eq!(
        (&status["drained"], &status["transit"], &status["warnings"][0]),
        (&false.into(), &false.into(), &Value::Null)
    );
    lab.link_down("b", "c");
    a.await_route(d.ipv6(), &[]);
}

#[test]
fn a_lease_outlives_a_crash_and_not_its_time_and_a_renewal_writes_nothing() {
    let lab = Lab::line(2).converged();
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    r0.cli(&format!("prefix advertise {SERVICE} --ttl 1h"));
    r1.await_route(SERVICE, &["eth0"]);
    let (monitor, version) = (lab.monitor(), || r1.json("kv get prefix:r0:0")["version"].as_u64().unwrap());
    let before = version();
    assert!(
        r0.cli(&format!("prefix advertise {SERVICE} --ttl 2h")).contains("Added 0, updated 0, removed 0")
    );
    r0.restart(Signal::SIGKILL);
    let left = r0.json("prefix list --source api")[0]["ttl_ms"].as_u64().unwrap();
    assert!((3_600_000..7_200_000).contains(&left), "{left}");
    assert_eq!(
        (monitor.finish(), version(), r0.agent.state_dir().join("state").exists()),
        (vec![], before, false)
    );

    r0.cli(&format!("prefix advertise {SERVICE} --ttl 300ms"));
    r0.restart(Signal::SIGKILL);
    r1.await_route(SERVICE, &[]);
    assert!(r0.refused(&format!("prefix advertise {SERVICE} --ttl 0s")).contains("from 1 ms"));
}

#[test]
fn a_prefix_is_either_leased_or_kept_and_the_last_word_counts() {
    let lab = Lab::line(2).converged();
    let r0 = lab.node("r0");
    let leases = || {
        Vec::from_iter(
            r0.json("prefix list --source api").as_array().unwrap().iter().map(|it| !it["ttl_ms"].is_null()),
        )
    };
    for (change, expected) in [
        ("advertise", &[false][..]),
        ("advertise --ttl 1h", &[true]),
        ("advertise", &[false]),
        ("sync --ttl 1h", &[true]),
        ("withdraw", &[]),
    ] {
        r0.cli(&format!("prefix {change} {SERVICE}"));
        r0.restart(Signal::SIGTERM);
        assert_eq!(leases(), expected, "{change}");
    }
}

#[test]
fn a_first_start_is_drained_until_the_operator_ends_that_for_good() {
    let lab = Lab::ring(4).config("r1", "start_drained = true").build();
    let r1 = lab.node("r1");
    lab.faults().drained.insert(r1.index);
    lab.start_all();
    lab.converge();
    r1.undrain();
    r1.restart(Signal::SIGINT);
    lab.converge();
}

/// The interfaces of each route, as a client would have them who has read `lines`.
fn replay(lines: &str) -> BTreeMap<String, Vec<String>> {
    let mut table = BTreeMap::new();
    for line in lines.split_inclusive('\n').filter(|line| line.ends_with('\n')) {
        let event: Value = serde_json::from_str(line).unwrap();
        let Some(prefix) = event["prefix"].as_str() else { continue };
        match event["next_hops"].as_array() {
            Some(hops) => {
                _ = table.insert(
                    prefix.into(),
                    hops.iter().map(|hop| hop["interface"].as_str().unwrap().into()).collect(),
                )
            }
            None => assert!(table.remove(prefix).is_some(), "{line}"),
        }
    }
    table
}

#[test]
fn a_client_that_follows_the_stream_has_the_kernels_table_however_slowly_it_reads() {
    let lab = Lab::ring(4).converged();
    let (r0, r2, prefixes) = (lab.node("r0"), lab.node("r2"), bulk_prefixes(3000));
    r2.advertise(&prefixes[..2000]);
    let (record, mut command) = (lab.directory().join("stream"), r0.agent.command());
    command.args(["routes", "--watch", "::/0", "--json"]);
    let mut client = Process::spawn(command, &r0.netns, &record).unwrap();
    let await_equal = |node: &Node| {
        lab.await_routes();
        let v6 = node.table().into_iter().filter(|(prefix, _)| prefix.is_ipv6());
        let kernel = BTreeMap::from_iter(v6.map(|(prefix, hops)| {
            (prefix.to_string(), Vec::from_iter(hops.into_iter().map(|hop| hop.interface)))
        }));
        wait_for("the client to have the table", || {
            let followed = replay(&fs::read_to_string(&record).unwrap());
            if followed == kernel {
                Ok(())
            } else {
                Err(format!("{} of {} routes", followed.len(), kernel.len()))
            }
        });
    };
    await_equal(&r0);
    client.signal(Signal::SIGSTOP);
    lab.link_down("r1", "r2");
    r2.withdraw(&prefixes[..500]);
    r2.advertise(&prefixes[2000..]);
    lab.await_routes();
    client.signal(Signal::SIGCONT);
    await_equal(&r0);
    lab.link_up("r1", "r2");
    await_equal(&r0);

    let statics =
        r0.write("statics.toml", "route = [{ prefix = 'fd00::/8', via = 'fe80::9', interface = 'eth0' }]");
    r0.cli(&format!("apply {}", statics.display()));
    wait_until("the static route", || replay(&fs::read_to_string(&record).unwrap()).contains_key("fd00::/8"));
    assert_eq!(fs::read_to_string(&record).unwrap().matches("\"synced\"").count(), 1);
    r0.end(Signal::SIGTERM);
    wait_until("the client to end", || client.exit_status().is_some());
}
