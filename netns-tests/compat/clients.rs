//! Clients and agents of different builds.

use std::path::Path;

use crate::{
    current,
    facts::{self, Facts, assert_contained},
    proxy, released,
    showcase::{self, SUBJECT},
    tour::{self, Visit},
};

/// Runs the released commands with one build's client against another's agent.
fn released_tour(client: &Path, agent: &Path, flags: &str) -> Vec<Visit> {
    let lab = showcase::build(agent);
    lab.set_binary(SUBJECT, client);
    tour::run(&lab.node(SUBJECT), &released(), flags)
}

fn replies(client: &Path, agent: &Path) -> Facts {
    let mut found = Facts::new();
    for visit in released_tour(client, agent, "--json") {
        for value in visit.values() {
            found.extend(facts::fields(visit.command, &value));
            // Which kinds of transaction a start needs is a matter of timing.
            if !visit.command.starts_with("fib history") {
                found.extend(facts::keywords(visit.command, &value));
            }
        }
    }
    found
}

#[test]
fn the_released_client_reads_every_reply_of_this_agent() {
    let visits = released_tour(&released(), &current(), "");
    println!("{} command lines of the released client work", visits.len());
}

#[test]
fn both_clients_print_every_released_json_field() {
    let before = replies(&released(), &released());
    assert_contained("replies, through the released client", &before, &replies(&released(), &current()));
    assert_contained("replies, through this client", &before, &replies(&current(), &current()));
}

#[test]
fn this_client_passes_on_json_fields_that_it_does_not_know() {
    let lab = showcase::build(&current());
    let mut node = lab.node(SUBJECT);
    let socket = lab.directory().join("proxy.sock");
    proxy::start(&socket, &node.agent.socket);
    node.agent.socket = socket;

    let visits = tour::run(&node, &current(), "--json");
    let mut dropping = Vec::new();
    for visit in visits.iter().filter(|visit| !visit.printed.is_empty()) {
        let (mut objects, mut whole) = (0, 0);
        for value in visit.values() {
            facts::walk("", &value, &mut |_, value| {
                objects += usize::from(value.is_object());
                whole += usize::from(value.get(proxy::FIELD).is_some());
            });
        }
        assert!(objects > 0, "`weft {}` printed no object, so it proves nothing", visit.command);
        if whole < objects {
            dropping.push(visit.command);
        }
    }
    assert!(dropping.is_empty(), "these commands drop fields: {dropping:#?}");
    println!("{} command lines pass unknown fields on", visits.len());
}
