//! The prefixes that this node originates, by source.

use std::sync::Arc;

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use weft_proto::{NodeName, Prefix};

use super::{
    Reply,
    request::{Args, Body},
};
use crate::{Error, runtime::Handle};
use weft_core::{
    config::Routable,
    prefix_manager::BUILT_IN_SOURCES,
    route::{Attributes, MAX_TAGS, PrefixTable, Tag},
};

const DEFAULT_SOURCE: &str = "api";

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct PrefixChange {
    #[schema(value_type = Vec<String>)]
    pub(crate) prefixes: Vec<Routable>,
    /// Whose they are, so that several programs can each manage their own. By default `api`.
    pub(crate) source: Option<String>,
    /// The higher wins. By default 100.
    pub(crate) path_preference: Option<u32>,
    /// The higher wins, after the path preference. By default 100.
    pub(crate) source_preference: Option<u32>,
    /// The lower wins, after the preferences. By default 0.
    pub(crate) distance: Option<u32>,
    /// A node with fewer next hops installs no route.
    pub(crate) min_nexthops: Option<u32>,
    #[serde(default)]
    pub(crate) tags: Vec<Tag>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct PrefixesChanged {
    pub(crate) source: String,
    pub(crate) added: usize,
    pub(crate) updated: usize,
    pub(crate) removed: usize,
    /// What the source has now.
    pub(crate) total: usize,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Originated {
    #[schema(value_type = String)]
    pub(crate) prefix: Prefix,
    pub(crate) source: String,
    pub(crate) attributes: Attributes,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct SourceArgs {
    /// Only this source.
    pub(crate) source: Option<String>,
}

/// The prefixes that this node originates
#[utoipa::path(get, path = "/v1/prefixes", operation_id = "prefixes", params(SourceArgs), responses((status = 200, body = [Originated])))]
pub(super) async fn list(
    State(handle): State<Handle>,
    Args(args): Args<SourceArgs>,
) -> Reply<Vec<Originated>> {
    let sources = handle.ask(|node, _| Ok(node.sources())).await?;
    let chosen = sources.iter().filter(|(source, _)| args.source.as_ref().is_none_or(|only| only == *source));
    let listed = chosen.flat_map(|(source, table)| {
        table.iter().map(|(prefix, attributes)| Originated {
            prefix,
            source: source.clone(),
            attributes: Attributes::clone(attributes),
        })
    });
    Ok(Json(listed.collect()))
}

/// Makes a source's new table from its old one and the one in the request.
type Combine = fn(&PrefixTable, PrefixTable) -> Result<PrefixTable, Prefix>;

async fn change(handle: Handle, request: PrefixChange, combine: Combine) -> Reply<PrefixesChanged> {
    let source = request.source.unwrap_or(DEFAULT_SOURCE.into());
    if source.parse::<NodeName>().is_err() {
        return Err(Error::invalid(format!(
            "{source:.80?} is not a source; use 1 to 64 letters, digits, `-`, `_` and `.`"
        )));
    } else if BUILT_IN_SOURCES.contains(&source.as_str()) {
        return Err(Error::invalid(format!(
            "the source `{source}` belongs to the agent; choose another name"
        )));
    } else if request.tags.len() > MAX_TAGS {
        return Err(Error::invalid(format!("a prefix may have at most {MAX_TAGS} tags")));
    }
    let mut attributes = Attributes::default();
    attributes.path_preference = request.path_preference.unwrap_or(attributes.path_preference);
    attributes.source_preference = request.source_preference.unwrap_or(attributes.source_preference);
    attributes.distance = request.distance.unwrap_or(attributes.distance);
    attributes.min_nexthops = request.min_nexthops.unwrap_or(attributes.min_nexthops);
    attributes.add_tags(&request.tags);
    let given = PrefixTable::uniform(request.prefixes.into_iter().map(|prefix| prefix.0), attributes);
    let edited = handle.edit_intent(move |intent| {
        let old = intent.sources.remove(&source).unwrap_or_default();
        let new = combine(&old, given).map_err(|prefix| {
            Error::not_found(format!("the source `{source}` does not advertise {prefix}, so nothing was withdrawn; see `weft prefix list`"))
        })?;
        let mut changed = PrefixesChanged { source: source.clone(), added: 0, updated: 0, removed: 0, total: new.len() };
        old.diff(&new, |_, was, is| match (was, is) {
            (None, _) => changed.added += 1,
            (_, None) => changed.removed += 1,
            _ => changed.updated += 1,
        });
        intent.sources.insert(source, new.into());
        Ok(changed)
    });
    edited.await.map(Json)
}

fn owned((prefix, attributes): (Prefix, &Arc<Attributes>)) -> (Prefix, Arc<Attributes>) {
    (prefix, attributes.clone())
}

/// Add prefixes to a source, or change their attributes. It is on disk before the reply
#[utoipa::path(post, path = "/v1/prefixes/advertise", request_body = PrefixChange, responses((status = 200, body = PrefixesChanged)))]
pub(super) async fn advertise(
    State(handle): State<Handle>,
    Body(request): Body<PrefixChange>,
) -> Reply<PrefixesChanged> {
    change(handle, request, |old, given| {
        Ok(if old.is_empty() { given } else { given.iter().chain(old.iter()).map(owned).collect() })
    })
    .await
}

/// Take prefixes from a source. If it lacks one of them, nothing changes
#[utoipa::path(post, path = "/v1/prefixes/withdraw", request_body = PrefixChange, responses((status = 200, body = PrefixesChanged)))]
pub(super) async fn withdraw(
    State(handle): State<Handle>,
    Body(request): Body<PrefixChange>,
) -> Reply<PrefixesChanged> {
    let without: Combine = |old, given| match given.iter().find(|(prefix, _)| old.get(*prefix).is_none()) {
        Some((missing, _)) => Err(missing),
        None => Ok(old.iter().filter(|(prefix, _)| given.get(*prefix).is_none()).map(owned).collect()),
    };
    change(handle, request, without).await
}

/// Make these the only prefixes of a source
#[utoipa::path(post, path = "/v1/prefixes/sync", request_body = PrefixChange, responses((status = 200, body = PrefixesChanged)))]
pub(super) async fn sync(
    State(handle): State<Handle>,
    Body(request): Body<PrefixChange>,
) -> Reply<PrefixesChanged> {
    change(handle, request, |_, given| Ok(given)).await
}
