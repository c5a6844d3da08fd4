//! One case for each rule of what `r0`, a border between `east` and `west`, advertises.

use super::*;
use crate::fixtures::{config, now, prefix, table};

const P: &str = "10.1.0.0/24";
const AREAS: &str = "[[area]]\nname = 'east'\n[[area]]\nname = 'west'\n";

fn border(more: &str) -> PrefixManager {
    PrefixManager::new(&config(&format!("{AREAS}{more}")), 0)
}

/// Does all that is due, and returns what `east` and `west` are then told of `text`.
fn advertised(manager: &mut PrefixManager, text: &str) -> [Option<Arc<Attributes>>; 2] {
    while manager.has_work() {
        manager.poll();
    }
    [0, 1].map(|area| {
        manager
            .shards(area.into())
            .find_map(|(_, value)| PrefixTable::decode(&value)?.get(prefix(text)).cloned())
    })
}

fn reaches(manager: &mut PrefixManager, text: &str) -> [bool; 2] {
    advertised(manager, text).map(|attributes| attributes.is_some())
}

/// The kernel has a route to `P`, from `east`.
fn learn(manager: &mut PrefixManager) {
    let attributes = table(&[P], "areas = ['east']\ndistance = 1").get(prefix(P)).unwrap().clone();
    let routes = vec![Export {
        prefix: prefix(P),
        learned: Some(Learned::Remote(attributes).into()),
        disaggregated: Disaggregated::new(),
        by_preference: false,
    }];
    manager.programmed(Exports { routes, ..Exports::default() }, now());
}

#[test]
fn an_own_prefix_goes_to_every_area() {
    let mut manager = border("");
    manager.set_source("api", table(&[P], "").into());
    assert_eq!(reaches(&mut manager, P), [true, true]);
}

#[test]
fn of_two_sources_the_preferred_one_is_advertised() {
    let mut manager = border("");
    manager.set_source("a", table(&[P], "").into());
    manager.set_source("b", table(&[P], "path_preference = 200").into());
    assert_eq!(advertised(&mut manager, P)[0].as_ref().unwrap().path_preference, 200);
}

#[test]
fn a_route_never_enters_an_area_that_it_has_crossed() {
    let mut manager = border("");
    learn(&mut manager);
    assert_eq!(reaches(&mut manager, P), [false, true]);
}

#[test]
fn a_route_that_the_kernel_refuses_is_passed_on_only_once_it_recovers() {
    let mut manager = border("");
    manager.kernel_answered(&FibReport { refused: vec![prefix(P)], ..FibReport::default() });
    learn(&mut manager);
    assert_eq!(reaches(&mut manager, P), [false, false]);
    manager.kernel_answered(&FibReport { recovered: vec![prefix(P)], ..FibReport::default() });
    assert_eq!(reaches(&mut manager, P), [false, true]);
}

#[test]
fn the_export_policy_applies_to_own_prefixes_too() {
    let mut manager = border("export = 'none'\n[[policy]]\nname = 'none'\ndefault = 'reject'");
    manager.set_source("api", table(&[P], "").into());
    assert_eq!(reaches(&mut manager, P), [true, false]);
}

#[test]
fn a_summary_takes_the_place_of_the_routes_under_it() {
    let more = "[[summary]]\nprefix = '10.0.0.0/8'\nareas = ['west']";
    let mut manager = border(more);
    learn(&mut manager);
    let config = config(&format!("{AREAS}{more}")).summaries[0].clone();
    let summaries = vec![ActiveSummary { config, discards: true, drains: vec![Drain::None; 2].into() }];
    manager.programmed(Exports { summaries: Some(summaries), ..Exports::default() }, now());
    assert_eq!([P, "10.0.0.0/8"].map(|text| reaches(&mut manager, text)), [[false, false], [false, true]]);
}

#[test]
fn a_prefix_stays_in_its_shard_and_an_empty_last_shard_is_withdrawn() {
    let (mut manager, east) = (border(""), AreaId::default());
    let prefixes: Vec<Prefix> = (0..513).map(|number| prefix(&format!("fd00:{number:x}::/32"))).collect();
    let mut change = |prefixes: &[Prefix]| {
        manager.set_plain("api", prefixes.iter().copied());
        Vec::from_iter(manager.poll()[east].iter().map(|(shard, value)| (*shard, value.is_some())))
    };
    assert_eq!(change(&prefixes), [(0, true), (1, true)]);
    assert_eq!(change(&prefixes[1..]), [(0, true)]);
    assert_eq!(change(&prefixes[1..512]), [(1, false)]);
}
