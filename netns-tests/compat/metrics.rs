//! The released metrics, with their types and labels.

use std::path::Path;

use weft_netns_tests::{Signal, wait_until};

use crate::{
    facts::{Facts, assert_kept},
    showcase::{self, SUBJECT},
};

/// The labels whose values are words that an alert would name.
const KEYWORDS: [&str; 3] = ["state", "kind", "event"];

fn describe(scrape: &str) -> Facts {
    let mut facts = Facts::new();
    for line in scrape.lines() {
        if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' ')) {
            facts.insert(format!("{name} is a {kind}"));
        } else if !line.starts_with('#') {
            let (series, _) = line.rsplit_once(' ').unwrap();
            let (name, labels) = series.trim_end_matches('}').split_once('{').unwrap_or((series, ""));
            facts.insert(format!("{name} has samples"));
            for (label, value) in labels.split(',').filter_map(|pair| pair.split_once('=')) {
                facts.insert(format!("{name} has the label {label}"));
                if KEYWORDS.contains(&label) {
                    facts.insert(format!("{name} has {label}={value}"));
                }
            }
        }
    }
    facts
}

fn metrics(binary: &Path) -> Facts {
    let lab = showcase::build(binary);
    let (subject, stranger) = (lab.node(SUBJECT), lab.node("e"));
    let mut facts = describe(&subject.http("GET", "/metrics", "").body);

    // Dropped packets have no metric until there is one.
    stranger.end(Signal::SIGINT);
    stranger.cli(&format!("keygen {}", stranger.agent.directory.join("other.key").display()));
    stranger.configure("key_file = 'other.key'");
    stranger.start();
    wait_until("a dropped packet", || subject.find_metric("spark_packets_dropped wrong_key").is_some());
    let later = describe(&subject.http("GET", "/metrics", "").body);
    facts.extend(later.into_iter().filter(|fact| fact.contains("dropped")));
    facts
}

#[test]
fn every_released_metric_exists() {
    assert_kept("metrics", metrics);
}
