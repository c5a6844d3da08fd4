//! Runs the simulator at lengths that are too much for a test.

use std::{env, process::ExitCode, time::Instant};

use weft_tests::{Plan, World, chaos};

const USAGE: &str = "usage: simulate seed N | seeds FROM TO | grid ROWS COLUMNS | clos SPINES LEAVES";

fn main() -> ExitCode {
    let args: Vec<String> = env::args().skip(1).collect();
    let numbers: Option<Vec<usize>> = args.iter().skip(1).map(|text| text.parse().ok()).collect();
    match (args.first().map(String::as_str), numbers.as_deref()) {
        (Some("seed"), Some(&[seed])) => seeds(seed, seed + 1, true),
        (Some("seeds"), Some(&[from, to])) => seeds(from, to, false),
        (Some("grid"), Some(&[rows, columns])) => converge(Plan::grid(rows, columns)),
        (Some("clos"), Some(&[spines, leaves])) => converge(Plan::clos(spines, leaves)),
        _ => {
            eprintln!("{USAGE}");
            ExitCode::from(2)
        }
    }
}

fn seeds(from: usize, to: usize, verbose: bool) -> ExitCode {
    std::panic::set_hook(Box::new(|_| {}));
    let failures = (from..to).filter_map(|seed| chaos::run(seed as u64, verbose).err());
    let failed = failures.inspect(|failure| println!("{failure}")).count();
    println!("{} seeds ran, and {failed} failed", to.saturating_sub(from));
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn converge(plan: Plan) -> ExitCode {
    let (nodes, links, began) = (plan.nodes.len(), plan.links.len(), Instant::now());
    let mut world = World::new(plan, 0);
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
