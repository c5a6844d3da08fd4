//! The short form of `weft-bench soak`.

use std::time::Duration;

use weft_netns_tests::{Lab, Soak};

#[test]
fn random_faults_end_in_exact_routes_and_leak_nothing() {
    // The default dampening would spend most of the run waiting.
    let plan = Lab::load("grid:3x3").config_all("spark.dampening = '300ms'");
    let report = Soak { seed: 1, rounds: 15, duration: Duration::ZERO }.run(plan);
    assert_eq!(report.faults, 60);
}
