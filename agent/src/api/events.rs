//! The recent changes of the topology.

use std::time::SystemTime;

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use weft_core::decision::{
    TopologyLink,
    events::{self, EventKind, Subject},
};

use super::{Reply, Word, request::Args};
use crate::runtime::Handle;

/// A change of the topology, as this node has seen it.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct TopologyEvent {
    /// Its number, from 1 at each start of the agent.
    pub(crate) sequence: u64,
    /// When this node learnt of it, in milliseconds since 1970.
    pub(crate) time_ms: u64,
    /// How long ago that was.
    pub(crate) age_ms: u64,
    pub(crate) area: String,
    /// `link_up`, `link_down`, `link_drained`, `link_undrained`, `link_cost`, `node_reachable`, `node_unreachable`,
    /// `node_drained`, `node_soft_drained` or `node_undrained`.
    #[schema(value_type = String)]
    pub(crate) kind: Word<EventKind>,
    /// The node, for an event of a node.
    pub(crate) node: Option<String>,
    /// The link as it is now or last was, for an event of a link.
    pub(crate) link: Option<TopologyLink>,
    /// The event, for people.
    pub(crate) text: String,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct EventArgs {
    /// Only those of this node and its links.
    pub(crate) node: Option<String>,
    /// None older than this.
    pub(crate) max_age_ms: Option<u64>,
    /// Only the newest so many.
    pub(crate) limit: Option<usize>,
}

impl From<events::Event> for TopologyEvent {
    fn from(event: events::Event) -> Self {
        // Counted back from now, since a switch boots in 1970 and learns the time later.
        let (age, text) = (event.at.elapsed(), event.to_string());
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(age);
        let (node, link) = match event.subject {
            Subject::Node(name) => (Some(name.to_string()), None),
            Subject::Link(link) => (None, Some(link)),
        };
        Self {
            sequence: event.sequence,
            time_ms: time.as_millis() as u64,
            age_ms: age.as_millis() as u64,
            area: event.area.to_string(),
            kind: event.kind.into(),
            node,
            link,
            text,
        }
    }
}

impl TopologyEvent {
    fn concerns(&self, name: &str) -> bool {
        self.node.as_deref() == Some(name)
            || self.link.as_ref().is_some_and(|it| it.a == name || it.b == name)
    }
}

/// The last 1024 changes of the topology since the agent was initialized, oldest first
#[utoipa::path(get, path = "/v1/events", params(EventArgs), responses((status = 200, body = [TopologyEvent])))]
pub(super) async fn events(
    State(handle): State<Handle>,
    Args(args): Args<EventArgs>,
) -> Reply<Vec<TopologyEvent>> {
    let mut events: Vec<TopologyEvent> = handle.events().await?.into_iter().map(Into::into).collect();
    events.retain(|event| {
        args.node.as_deref().is_none_or(|name| event.concerns(name))
            && args.max_age_ms.is_none_or(|oldest| event.age_ms <= oldest)
    });
    events.drain(..events.len().saturating_sub(args.limit.unwrap_or(usize::MAX)));
    Ok(Json(events))
}
