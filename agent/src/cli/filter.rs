//! The flags that choose among routes and neighbours.

use anyhow::{Result, ensure};
use clap::Args;
use glob::Pattern;
use serde_json::Value;

use super::client::{Call, Client};
use crate::api::routes::RouteArgs;

#[derive(Args)]
pub(super) struct RouteFilter {
    /// Only IPv4 routes
    #[arg(short = '4', long, conflicts_with = "ipv6")]
    ipv4: bool,
    /// Only IPv6 routes
    #[arg(short = '6', long)]
    ipv6: bool,
    /// Only this prefix and longer ones, or a range such as "10.0.0.0/8 le 24"
    #[arg(long, value_name = "RANGE", alias = "range")]
    within: Option<String>,
    /// Only those that lead to this node. It may be a glob
    #[arg(long, value_name = "NODE", alias = "node")]
    from: Option<String>,
    /// Only those with a next hop to this neighbour or on this interface. It may be a glob
    #[arg(long, value_name = "NODE|IF")]
    via: Option<String>,
}

impl From<RouteFilter> for RouteArgs {
    fn from(RouteFilter { ipv4, ipv6, within, from, via }: RouteFilter) -> Self {
        let family = (ipv4 || ipv6).then(|| if ipv4 { "ipv4" } else { "ipv6" }.into());
        Self { family, within, advertiser: from, via, ..Self::default() }
    }
}

#[derive(Args)]
pub(super) struct NeighborFilter {
    /// Only this neighbour, or those on this interface. It may be a glob
    #[arg(value_name = "NODE|IF")]
    name: Option<Pattern>,
}

impl NeighborFilter {
    pub(super) fn has_name(&self, name: &str) -> bool {
        self.name.as_ref().is_none_or(|pattern| pattern.matches(name))
    }

    /// The neighbours that pass, with all the fields that the agent gives. A name that fits nothing is a failure.
    pub(super) fn fetch(&self, client: &Client) -> Result<Vec<Value>> {
        let is_named = |it: &Value, field| it[field].as_str().is_some_and(|name| self.has_name(name));
        let mut neighbors: Vec<Value> = client.fetch(Call::get("/v1/neighbors"))?;
        neighbors.retain(|it| is_named(it, "node") || is_named(it, "interface"));
        if let Some(name) = &self.name {
            ensure!(
                !neighbors.is_empty(),
                "no neighbour fits `{name}`; `weft interfaces` says why a link has none"
            );
        }
        Ok(neighbors)
    }
}
