//! Runs the simulator at lengths that are too much for a test.

use std::{
    env,
    process::ExitCode,
    sync::atomic::{AtomicUsize, Ordering},
    thread,
    time::{Duration, Instant},
};

use weft_tests::{Plan, Pods, World, chaos};

const USAGE: &str =
    "usage: simulate seed N | seeds FROM TO | grid ROWS COLUMNS | clos SPINES LEAVES | pods COUNT LEAVES";

/// With turns that take no time, a spine of hundreds of links would be polled for each packet alone.
const TURN_PER_LINK: Duration = Duration::from_micros(10);

fn main() -> ExitCode {
    let args: Vec<String> = env::args().skip(1).collect();
    let numbers: Option<Vec<usize>> = args.iter().skip(1).map(|text| text.parse().ok()).collect();
    match (args.first().map(String::as_str), numbers.as_deref()) {
        (Some("seed"), Some(&[seed])) => seeds(seed, seed + 1, true),
        (Some("seeds"), Some(&[from, to])) => seeds(from, to, false),
        (Some("grid"), Some(&[rows, columns])) => converge(Plan::grid(rows, columns)),
        (Some("clos"), Some(&[spines, leaves])) => converge(Plan::clos(spines, leaves)),
        (Some("pods"), Some(&[count, leaves])) => converge_pods(Pods { count, leaves }),
        _ => {
            eprintln!("{USAGE}");
            ExitCode::from(2)
        }
    }
}

fn seeds(from: usize, to: usize, verbose: bool) -> ExitCode {
    std::panic::set_hook(Box::new(|_| {}));
    let (next, failed, oscillating) = (AtomicUsize::new(from), AtomicUsize::new(0), AtomicUsize::new(0));
    let work = || {
        let seeds =
            std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&seed| seed < to);
        for seed in seeds {
            match chaos::run(seed as u64, verbose) {
                Ok(passed) => oscillating.fetch_add(passed.oscillates.into(), Ordering::Relaxed),
                Err(failure) => {
                    println!("{failure}");
                    failed.fetch_add(1, Ordering::Relaxed)
                }
            };
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let failed = failed.into_inner();
    println!("{} seeds ran, and {failed} failed", to.saturating_sub(from));
    println!(
        "{} ended at policies with no stable outcome, which a border reported",
        oscillating.into_inner()
    );
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn converge(plan: Plan) -> ExitCode {
    let (nodes, links, began) = (plan.nodes.len(), plan.links.len(), Instant::now());
    let mut world = World::new(plan, 0);
    world.turn_per_link = TURN_PER_LINK;
    world.start_all();
    let cold = world.converge();
    println!(
        "{nodes} nodes, {links} links: exact after {cold:.2?} of virtual time and {} floods",
        world.floods
    );
    world.set_carrier(links / 2, false);
    println!("exact again {:.2?} after a link failure", world.converge());
    println!("simulated in {:.1?}", began.elapsed());
    ExitCode::SUCCESS
}

fn converge_pods(pods: Pods) -> ExitCode {
    let (mut world, began) = (World::new(pods.plan(), 0), Instant::now());
    world.start_all();
    let cold = world.run_until(Duration::from_secs(60), |world| pods.check(world));
    let (nodes, links) = (world.plan.nodes.len(), world.plan.links.len());
    println!(
        "{nodes} nodes, {links} links: exact after {cold:.2?} of virtual time and {} floods",
        world.floods
    );
    println!("simulated in {:.1?}", began.elapsed());
    ExitCode::SUCCESS
}
