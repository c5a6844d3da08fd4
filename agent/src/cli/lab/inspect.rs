//! `weft lab list`, `weft lab show` and `weft lab check`.

use std::{collections::BTreeSet, path::Path};

use anyhow::Result;
use serde::Serialize;
use serde_json::json;

use crate::cli::output;
use weft_lab::{
    control::{self, Overview, Request},
    registry::{Entry, Registry},
    topology::Link,
};

#[derive(Serialize)]
struct Listed {
    name: String,
    state: &'static str,
    nodes: Option<usize>,
    links: Option<usize>,
    pid: Option<u32>,
    web: Option<String>,
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub(super) fn list(json: bool) -> Result<()> {
    let listed = |lab: Entry| {
        let overview = control::ask::<Overview>(&lab, &Request::Show).ok();
        Listed {
            state: match overview {
                Some(_) => "up",
                None if lab.is_alive() => "starting",
                None => "dead",
            },
            name: lab.name,
            nodes: overview.as_ref().map(|overview| overview.nodes.len()),
            links: overview.as_ref().map(|overview| overview.links.len()),
            pid: overview.as_ref().map(|overview| overview.pid),
            web: overview.and_then(|overview| overview.web),
        }
    };
    let labs: Vec<Listed> = Registry::open()?.entries()?.into_iter().map(listed).collect();
    if json {
        return output::json(&labs);
    }
    if labs.is_empty() {
        return output::line("There is no lab. Start one with `weft lab up`.");
    }
    let row =
        |lab: Listed| [lab.name, lab.state.into(), or_dash(lab.nodes), or_dash(lab.links), or_dash(lab.web)];
    output::table(["LAB", "STATE", "NODES", "LINKS", "MAP"], labs.into_iter().map(row))
}

pub(super) fn show(lab: &Entry, json: bool) -> Result<()> {
    let overview: Overview = control::ask(lab, &Request::Show)?;
    if json {
        return output::json(&overview);
    }
    let nodes = overview.nodes.into_iter().map(|node| {
        [
            node.name.to_string(),
            node.ipv6.to_string(),
            node.ipv4.to_string(),
            or_dash(node.pid),
            or_dash(node.label),
        ]
    });
    output::table(["NODE", "IPV6", "IPV4", "PID", "LABEL"], nodes)?;
    output::line("")?;
    let links = overview.links.into_iter().map(|link| {
        [
            link.ends,
            link.metric.to_string(),
            link.area.to_string(),
            if link.up { "up" } else { "down" }.into(),
        ]
    });
    output::table(["LINK", "METRIC", "AREA", "STATE"], links)?;
    output::line(format_args!("\nConfigs and logs: {}", overview.directory.join("nodes").display()))?;
    overview.web.map_or(Ok(()), |url| output::line(format_args!("Live map: {url}")))
}

pub(super) fn check(source: &Path, json: bool) -> Result<()> {
    let topology = super::load_topology(source)?;
    let (nodes, links, islands) = (topology.nodes.len(), topology.links.len(), topology.islands());
    let members = |link: &Link| link.ends.iter().map(|end| end.node).collect::<BTreeSet<_>>();
    let parallel = links - topology.links.iter().map(members).collect::<BTreeSet<_>>().len();
    let areas = topology.areas();
    if json {
        return output::json(&json!({
            "nodes": nodes,
            "links": links,
            "parallel_links": parallel,
            "islands": islands,
            "areas": areas,
            "names": topology.nodes.iter().map(|node| &node.name).collect::<Vec<_>>(),
            "notes": topology.notes,
        }));
    }
    let counts = [nodes, links, parallel, islands, areas.len()].map(|count| count.to_string());
    output::table(["NODES", "LINKS", "PARALLEL", "ISLANDS", "AREAS"], [counts])?;
    topology.notes.iter().try_for_each(|note| output::line(format_args!("note: {note}")))
}
