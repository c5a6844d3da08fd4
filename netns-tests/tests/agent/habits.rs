//! The commands as people type them, and those that gather what they need to know.

use std::{fs, os::unix::fs::PermissionsExt};

use serde_json::{Value, json};
use weft_netns_tests::{Lab, Process, Signal, wait_until};

fn column<'a>(rows: &'a Value, field: &str) -> Vec<&'a str> {
    rows.as_array().unwrap().iter().map(|row| row[field].as_str().unwrap()).collect()
}

#[test]
fn routes_and_neighbours_can_be_filtered_in_any_dialect() {
    let lab = Lab::ring(4).converged();
    let r0 = lab.node("r0");
    for (command, prefixes) in [
        ("show ip route --from r2", &["198.18.0.3/32"][..]),
        ("route -6 --via eth0", &["2001:db8:ff::2/128", "2001:db8:ff::3/128"]),
        ("sh ro --within 198.18.0.2/31 --via r[13]", &["198.18.0.2/32", "198.18.0.3/32"]),
        ("routes --within 10.0.0.0/8", &[]),
    ] {
        assert_eq!(column(&r0.json(command), "prefix"), prefixes, "{command}");
    }
    assert!(r0.refused("routes --within 198.18.0.1/8").contains("host bits"));
    assert_eq!(column(&r0.json("neigh r3"), "interface"), ["eth3"]);
    assert_eq!(column(&r0.json("show neighbors eth0"), "node"), ["r1"]);
    assert!(r0.refused("neighbors r2").contains("no neighbour fits `r2`"));
    r0.cli("show drain");
    assert_eq!((r0.run("show stop").status.code(), &r0.json("status")["drain"]), (Some(2), &json!("none")));
}

#[test]
fn the_config_in_force_and_the_bundle_have_the_overrides_and_no_key() {
    let lab = Lab::line(2).config_all("spark.hold = '7s'").converged();
    let r0 = lab.node("r0");
    for command in
        ["link metric eth0 50", "drain --soft", "prefix add 192.0.2.0/24", "kv put password hunter2"]
    {
        r0.cli(command);
    }
    let (config, text) = (r0.json("config"), r0.cli("show running-config"));
    assert_eq!((&config["spark"]["hold"], &config["fib"]["protocol"]), (&json!("7s"), &json!(99)));
    assert_eq!(config["overrides"]["links"]["eth0"]["metric"], 50);
    assert!(text.contains("#   weft drain --soft\n#   weft link metric eth0 50\n"), "{text}");
    r0.cli(&format!("check {}", r0.write("printed.toml", &text).display()));

    let path = r0.agent.directory.join("bundle.json");
    r0.cli(&format!("bundle {}", path.display()));
    assert!(r0.refused(&format!("bundle {}", path.display())).contains("exists"));
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    let written = fs::read_to_string(&path).unwrap();
    let bundle: Value = serde_json::from_str(&written).unwrap();
    assert_eq!(
        (&bundle["agent"]["config"], column(&bundle["agent"]["neighbors"], "node")),
        (&config, vec!["r1"])
    );
    assert!(
        bundle["missing"].as_object().unwrap().keys().all(|part| part.starts_with("journalctl")),
        "{}",
        bundle["missing"]
    );
    let key_file = fs::read_to_string(&r0.agent.key_file).unwrap();
    let key = key_file.lines().find(|line| !line.starts_with('#')).unwrap();
    for secret in [key, "hunter2", "aHVudGVyMg"] {
        assert!(!written.contains(secret) && !text.contains(secret), "{secret}");
    }
}

#[test]
fn run_listens_where_its_flag_says_and_stays_there_across_a_reload() {
    let lab = Lab::line(2).converged();
    let r0 = lab.node("r0");
    r0.end(Signal::SIGTERM);
    let (socket, mut command) = (lab.directory().join("other.sock"), r0.agent.command());
    command.arg("run").arg(r0.agent.config_file()).arg("--socket").arg(&socket);
    let _agent = Process::spawn(command, &r0.netns, &r0.agent.log_file()).unwrap();
    let there = format!("--socket {}", socket.display());
    wait_until("the agent to answer", || r0.run(&format!("{there} reload")).status.success());
    assert_eq!(r0.json(&format!("{there} show config"))["socket"], json!(socket));
    assert!(r0.refused("status").contains("cannot reach an agent"));
}

#[test]
fn a_resync_of_the_whole_rib_writes_nothing_and_a_dry_run_says_what_would_wait() {
    for settings in ["fib.fast_reroute = false", "fib.fast_reroute = true"] {
        let summary = "[[summary]]\nprefix = '198.18.0.0/16'\nsuppress = false";
        let lab = Lab::ring(5).config_all(settings).config("r0", summary).build();
        lab.start_all();
        let r0 = lab.node("r0");
        r0.await_initialized();
        wait_until("the whole ring", || r0.cli("topology --format dot").matches(" -- ").count() == 5);
        r0.cli("undrain --wait");
        let standbys = if settings.ends_with("true") { 8 } else { 0 };
        wait_until("every route and standby", || {
            let routes = r0.cli("routes");
            (routes.matches("installed").count(), routes.matches("standby").count()) == (9, standbys)
        });
        let monitor = r0.monitor();
        for (flag, kind) in [("--upstream", "upstream_resync"), ("--full", "full_resync")] {
            let transaction = &r0.json(&format!("fib resync {flag}"))["transaction"];
            assert_eq!((&transaction["kind"], &transaction["operations"]), (&json!(kind), &json!([])));
            assert!(transaction["description"].as_str().unwrap().contains("9 routes"), "{transaction}");
        }
        assert!(monitor.finish().is_empty());

        let statics = "[[route]]\nprefix = '192.0.2.0/24'\ninterface = 'absent0'\n\
                       [[route]]\nprefix = '198.51.100.0/24'\nblackhole = true";
        let command = format!("apply {} --dry-run", r0.write("statics.toml", statics).display());
        let plan = r0.json(&command);
        assert_eq!(column(&plan["operations"], "key"), ["static/198.51.100.0/24"]);
        assert_eq!(column(&plan["pending"], "key"), ["static/192.0.2.0/24"]);
        assert!(r0.cli(&command).contains("waits for up/absent0"));
        assert!(
            r0.json("fib history").as_array().unwrap().iter().any(|it| it["duration_us"].as_u64() > Some(0))
        );
    }
}
