//! What the HTTP routes really answer, where no client command shows it.

use std::{
    io::{Read, Write},
    net::TcpStream,
    path::Path,
};

use serde_json::Value;
use weft_netns_tests::{Lab, Node, PATIENCE, wait_for};

use crate::{
    facts::{self, Facts, assert_kept},
    openapi::Document,
    released,
    showcase::{self, SUBJECT, WEB},
};

/// The status with which the web listener answers a GET.
fn web_status(node: &Node, path: &str) -> String {
    let mut stream = node.netns.run(|| TcpStream::connect(WEB)).unwrap().unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer.split(' ').nth(1).unwrap().into()
}

/// Calls each route in `document` with no arguments and no body.
fn answers(binary: &Path, document: &Document) -> Facts {
    let lab = showcase::build(binary);
    let node = lab.node(SUBJECT);
    let mut found = Facts::new();
    let readable = document.operations().filter(|(method, ..)| method == "GET").map(|(_, path, _)| path);
    for path in readable.chain(["/"]) {
        let status = web_status(&node, path);
        if status != "404" {
            found.insert(format!("the web listener answers `GET {path}` with {status}"));
        }
    }

    let mut routes: Vec<_> = document.operations().map(|(method, path, _)| (method, path)).collect();
    // A watch never ends, and the clients' tour has one.
    routes.retain(|(_, path)| *path != "/v1/kv/watch");
    routes.sort_by_key(|(method, path)| (*path == "/v1/stop", method != "GET"));
    for (method, path) in routes {
        let (route, response) = (format!("{method} {path}"), node.http(&method, path, ""));
        found.insert(format!("`{route}` is answered with {}", response.status));
        // The history is a matter of timing until the tour has added to it.
        if path != "/scheduler/txn-history"
            && let Ok(reply) = serde_json::from_str(&response.body)
        {
            found.extend(facts::fields(&route, &reply));
        }
    }
    found
}

#[test]
fn every_released_route_answers_as_it_did() {
    let document = Document::of(&released());
    assert_kept("routes", |binary| answers(binary, &document));
}

/// The fields of the list `name` in the FIB's status, once `provoke` has put something in it.
fn trouble(node: &Node, name: &str, provoke: impl Fn()) -> Facts {
    wait_for(&format!("the status to list {name}"), || {
        provoke();
        let status: Value = node.http("GET", "/v1/status", "").json();
        let entry = status["fib"][name].get(0).ok_or_else(|| status.to_string())?;
        Ok::<_, String>(facts::fields(&format!("status .fib.{name}[]"), entry))
    })
}

/// The OpenAPI document leaves the FIB's status untyped, and these lists are empty on a healthy node.
fn troubles(binary: &Path) -> Facts {
    let lab = Lab::line(2).binary(binary).converged();
    let (node, neighbor) = (lab.node("r0"), lab.node("r1"));
    // A deletion fails while the route has not been repaired yet.
    let delete = || drop(node.netns.ip(&["route", "delete", &neighbor.ipv6().to_string()]));
    let mut found = trouble(&node, "fights", delete);
    node.ip("route add blackhole 192.0.2.0/24 metric 512 protocol static");
    neighbor.cli("prefix advertise 192.0.2.0/24");
    found.extend(trouble(&node, "conflicts", || {}));
    found.extend(trouble(&node, "failures", || {}));
    found
}

#[test]
fn the_status_of_a_troubled_fib_has_every_released_field() {
    assert_kept("status of a troubled FIB", troubles);
}
