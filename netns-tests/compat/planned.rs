//! Planned changes in a mixed fabric, which must cost no more packets than in a released one.

use weft_netns_tests::{Lab, wait_for};

use crate::{current, released};

const RANGE: &str = "10.0.0.0/8";
const RACK: &str = "10.9.0.0/24";

/// Two borders summarize a pod of three spines, of which `new` starts late. No change here relies on the timer of an
/// ordered update, which a busy machine can upset in a released agent.
const LINKS: [&str; 11] = [
    "far b1 @core",
    "far b2 @core",
    "b1 s1 @pod",
    "b1 s2 @pod",
    "b1 new @pod",
    "b2 s1 @pod",
    "b2 s2 @pod",
    "b2 new @pod",
    "leaf s1 @pod",
    "leaf s2 @pod",
    "leaf new @pod",
];

/// Waits until the paths between `far` and the rack cross exactly these borders and spines.
#[track_caller]
fn await_paths(lab: &Lab, borders: &[&str], spines: &[&str]) {
    let far = lab.node("far").ipv4().to_string();
    let mut routes = vec![("far", RANGE, borders), ("leaf", &far, spines)];
    routes.extend(borders.iter().map(|&border| (border, RACK, spines)));
    routes.extend(spines.iter().map(|&spine| (spine, far.as_str(), borders)));
    for (name, prefix, next_hops) in routes {
        let mut wanted = Vec::from_iter(next_hops.iter().map(|next| lab.interface(name, next)));
        wanted.sort();
        wait_for(&format!("{name} to route {prefix} through {next_hops:?}"), || {
            let actual = lab.node(name).interfaces_to(prefix);
            if actual == wanted { Ok(()) } else { Err(format!("it uses {actual:?}")) }
        });
    }
}

/// The packets that each change loses, with this build on the nodes `upgraded` and the release on the others.
fn losses(upgraded: &[&str]) -> Vec<(&'static str, usize)> {
    let summary = format!("summary = [{{ prefix = '{RANGE}', areas = ['core'] }}]");
    let plan = Lab::links(&LINKS).prefix("leaf", RACK).config("b1", &summary).config("b2", &summary);
    let lab = plan.binary(&released()).build();
    for name in upgraded {
        lab.set_binary(name, &current());
    }
    for node in lab.nodes().iter().filter(|node| node.name != "new") {
        node.start();
    }
    let (borders, spines) = (["b1", "b2"], ["s1", "s2"]);
    await_paths(&lab, &borders, &spines);

    let lost_in = |change: &dyn Fn(), borders: &[&str], spines: &[&str]| {
        let inward = lab.traffic_to("far", "10.9.0.1".parse().unwrap(), &["leaf"]);
        let outward = lab.traffic_v4("leaf", "far");
        change();
        await_paths(&lab, borders, spines);
        inward.finish().lost + outward.finish().lost
    };
    vec![
        ("a spine's drain", lost_in(&|| lab.node("s1").drain(), &borders, &["s2"])),
        ("a spine's undrain", lost_in(&|| lab.node("s1").undrain(), &borders, &spines)),
        ("a border's drain", lost_in(&|| lab.node("b1").drain(), &["b2"], &spines)),
        ("a border's undrain", lost_in(&|| lab.node("b1").undrain(), &borders, &spines)),
        ("a cold join", lost_in(&|| lab.node("new").start(), &borders, &["s1", "s2", "new"])),
    ]
}

#[test]
fn drains_and_a_cold_join_behind_a_summary_lose_no_more_in_a_mixed_fabric_than_in_a_released_one() {
    let baseline = losses(&[]);
    println!("released agents alone lose {baseline:?}");
    // In the last mix the core area has only this build, and so uses rules that the pod does not.
    for upgraded in [&["b1", "s1", "new"][..], &["far", "b2", "s2", "leaf"], &["far", "b1", "b2"]] {
        for ((change, lost), (_, allowed)) in losses(upgraded).into_iter().zip(&baseline) {
            assert!(
                lost <= *allowed,
                "with {upgraded:?} upgraded, {change} loses {lost} packets, not {allowed}"
            );
        }
    }
}
