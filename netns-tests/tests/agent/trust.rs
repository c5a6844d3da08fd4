//! Keys and certificates: the wrong ones, and changing them on a live fabric.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    time::{Duration, SystemTime},
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use weft_netns_tests::{Lab, Node, Signal, wait_until};

/// The content of a new key file.
fn new_key(node: &Node) -> String {
    let path = node.agent.directory.join("new.key");
    node.cli(&format!("keygen {}", path.display()));
    let key = fs::read_to_string(&path).unwrap();
    fs::remove_file(path).unwrap();
    key
}

fn write_secret(node: &Node, name: &str, content: &str) {
    fs::set_permissions(node.write(name, content), Permissions::from_mode(0o600)).unwrap();
}

fn use_keys(node: &Node, keys: &[&str]) {
    write_secret(node, "own.key", &keys.concat());
    node.configure("key_file = 'own.key'");
}

fn reload(node: &Node) {
    let reloads = || node.log().matches("is reloaded").count();
    let before = reloads();
    node.signal(Signal::SIGHUP);
    wait_until("the reload", || reloads() > before);
}

/// Takes each node of a line through each step. After every change a prefix crosses the fabric, and after
/// every step a restart makes the middle node shake hands anew.
#[track_caller]
fn assert_lossless(lab: &Lab, steps: &[&dyn Fn(&Node)]) {
    let (traffic, monitor) = (lab.traffic("r0", "r2"), lab.monitor());
    for (number, step) in steps.iter().enumerate() {
        for node in lab.nodes() {
            step(&node);
            reload(&node);
            lab.node("r0").advertise(&[format!("2001:db8:aa:{number}{}::/64", node.index)]);
            lab.await_routes();
            assert_eq!(node.adjacencies_lost(), 0);
        }
        lab.node("r1").restart(Signal::SIGTERM);
    }
    lab.node("r2").advertise(&["2001:db8:aa:ff::/64"]);
    lab.converge();
    assert_eq!(traffic.finish().lost, 0);
    let events = monitor.finish();
    assert!(events.iter().all(|event| event.contains(": 2001:db8:aa:")), "{events:#?}");
}

#[test]
fn a_node_with_the_wrong_key_gets_no_adjacency_and_no_route() {
    let lab = Lab::line(3).build();
    let (insider, stranger) = (lab.node("r1"), lab.node("r2"));
    use_keys(&stranger, &[&new_key(&stranger)]);
    lab.start_all();
    lab.faults().down.insert((1, stranger.index));
    lab.converge();
    wait_until("the packets to be counted", || {
        insider.find_metric("spark_packets_dropped wrong_key") >= Some(2.0)
    });
    assert!(insider.cli("interfaces").contains("wrong key"));
    assert_eq!(insider.neighbors("ESTABLISHED"), ["r0"]);
    lab.assert_routes();
}

#[test]
fn the_fabric_key_rotates_with_no_loss_and_the_old_one_stops_working() {
    let lab = Lab::line(3).converged();
    let last = lab.node("r2");
    let (old, new) = (fs::read_to_string(&last.agent.key_file).unwrap(), new_key(&last));
    let accept_both = |node: &Node| use_keys(node, &[&old, &new]);
    let issue_from_new = |node: &Node| use_keys(node, &[&new, &old]);
    assert_lossless(&lab, &[&accept_both, &issue_from_new, &|node| use_keys(node, &[&new])]);

    last.end(Signal::SIGINT);
    use_keys(&last, &[&old]);
    last.start();
    lab.faults().down.insert((1, last.index));
    wait_until("the old key to be refused", || lab.node("r1").cli("interfaces").contains("wrong key"));
    lab.converge();
}

#[test]
fn a_fabric_moves_to_the_operators_ca_with_no_loss_and_then_refuses_derived_certificates() {
    let lab = Lab::line(3).converged();
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "Example CA");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();

    let trust_both = |node: &Node| {
        node.write("ca.pem", authority.pem());
        node.configure("tls = { ca = 'ca.pem', trust_fabric_key = true }");
    };
    let present_own = |node: &Node| {
        let key = KeyPair::generate().unwrap();
        let certificate =
            CertificateParams::new([node.name.clone()]).unwrap().signed_by(&key, &authority).unwrap();
        node.write("node.pem", certificate.pem());
        write_secret(node, "node.key", &key.serialize_pem());
        node.configure("tls = { cert = 'node.pem', key = 'node.key' }");
    };
    assert_lossless(
        &lab,
        &[&trust_both, &present_own, &|node| node.configure("tls.trust_fabric_key = false")],
    );

    // Spark still admits a holder of the fabric key, but the store does not, so it learns no route.
    let last = lab.node("r2");
    last.end(Signal::SIGINT);
    let mut config: toml::Table = fs::read_to_string(last.agent.config_file()).unwrap().parse().unwrap();
    config.remove("tls");
    last.write("weft.toml", config.to_string());
    last.start();
    lab.faults().down.insert((1, last.index));
    lab.node("r1").await_log("certificate");
    lab.await_routes();
}

#[test]
fn a_certificate_that_expires_within_30_days_is_named() {
    let lab = Lab::line(2).converged();
    let (r0, mut authority) = (lab.node("r0"), CertificateParams::default());
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "the operator");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    r0.write("ca.pem", authority.pem());
    r0.configure("tls = { ca = 'ca.pem', trust_fabric_key = true, cert = 'node.pem', key = 'node.key' }");
    for (days, is_named) in [(31, false), (29, true)] {
        let (key, mut params) =
            (KeyPair::generate().unwrap(), CertificateParams::new(["r0".into()]).unwrap());
        params.not_after = (SystemTime::now() + Duration::from_secs(days * 86_400)).into();
        r0.write("node.pem", params.signed_by(&key, &authority).unwrap().pem());
        write_secret(&r0, "node.key", &key.serialize_pem());
        r0.cli("reload");
        assert_eq!(r0.findings().iter().any(|it| it.contains("under [tls] expires at")), is_named, "{days}");
    }
}
