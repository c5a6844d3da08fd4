//! The same promises on hosts that other software shares. Its name makes it run after the others.

#[test]
fn the_routing_restart_and_soak_tests_pass_on_crowded_hosts() {
    weft_netns_tests::repeat_crowded(&["routing::", "restart::", "soak::"]);
}
