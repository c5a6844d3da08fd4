//! Waiting for a condition. A test's speed never depends on the time limit, so it is generous.

use std::{
    fmt::Display,
    thread,
    time::{Duration, Instant},
};

/// How long anything may take.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Calls `look` until it succeeds, and panics with its last error after [`PATIENCE`].
#[track_caller]
pub fn wait_for<T, E: Display>(what: &str, look: impl FnMut() -> Result<T, E>) -> T {
    wait_within(PATIENCE, what, look)
}

/// Waits until `holds`, and panics after [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || if holds() { Ok(()) } else { Err("it never happened") });
}

/// Like [`wait_for`], for what takes longer than [`PATIENCE`].
#[track_caller]
pub fn wait_within<T, E: Display>(
    patience: Duration,
    what: &str,
    mut look: impl FnMut() -> Result<T, E>,
) -> T {
    let began = Instant::now();
    loop {
        match look() {
            Ok(found) => return found,
            Err(error) if began.elapsed() > patience => panic!("waited {patience:?} for {what}: {error}"),
            // Looks start processes, which must not starve the agents that they wait for.
            Err(_) => thread::sleep(
                (began.elapsed() / 8).clamp(Duration::from_millis(2), Duration::from_millis(100)),
            ),
        }
    }
}
