//! Keys and values. In JSON a value is base64.

use std::{
    convert::Infallible,
    task::Poll,
    time::{Duration, Instant},
};

use axum::{
    Json,
    extract::State,
    http::header,
    response::{AppendHeaders, IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use weft_proto::NodeName;

use super::{
    Reply, WARNING_HEADER, Word,
    request::{Args, Body},
};
use crate::{
    Error,
    runtime::{Gap, Handle, Notice},
};
use weft_core::kvstore::{Change, Filter, Ownership, Record, Write};

/// The node's thread takes this many writes at a time, so that routing can get in between.
const SLICE: usize = 256;
const STREAM_CHUNK_BYTES: usize = 32 << 10;

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = KvEntry)]
pub(crate) struct Entry {
    pub(crate) area: String,
    pub(crate) key: String,
    pub(crate) version: u64,
    pub(crate) originator: String,
    /// Base64. Left out when only hashes are asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) value: Option<String>,
    pub(crate) size: usize,
    /// XXH3-64 of the value, in hexadecimal.
    pub(crate) hash: String,
    /// The time left. Null is for ever.
    pub(crate) ttl_ms: Option<u64>,
    pub(crate) ttl_version: u64,
}

impl Entry {
    fn new(area: &str, key: &str, record: &Record, with_value: bool) -> Self {
        Self {
            area: area.into(),
            key: key.into(),
            version: record.version,
            originator: record.originator.to_string(),
            value: with_value.then(|| BASE64_STANDARD.encode(&record.value)),
            size: record.value.len(),
            hash: format!("{:016x}", record.hash),
            ttl_ms: record.remaining(Instant::now()).map(|left| left.as_millis() as u64),
            ttl_version: record.ttl_version,
        }
    }

    fn of(change: &Change, with_value: bool) -> Self {
        Self::new(change.area.as_str(), &change.key, &change.record, with_value)
    }
}

#[derive(Serialize, Deserialize, IntoParams, ToSchema)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct KeyArgs {
    /// Needed on a node with several areas.
    pub(crate) area: Option<String>,
    pub(crate) key: String,
}

/// One key
///
/// If the store has not synced, the header `Weft-Warning` says so.
#[utoipa::path(get, path = "/v1/kv/get", params(KeyArgs), responses((status = 200, body = Entry)))]
pub(super) async fn get(State(handle): State<Handle>, Args(args): Args<KeyArgs>) -> Result<Response, Error> {
    let (area, record, gap) = handle.get(args.area, args.key.clone()).await?;
    let doubt = gap.as_ref().map(|gap| format!(", but {gap}")).unwrap_or_default();
    let record = record
        .ok_or_else(|| Error::not_found(format!("area {area} has no key {:.200?}{doubt}", args.key)))?;
    Ok((warning(gap), Json(Entry::new(area.as_str(), &args.key, &record, true))).into_response())
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SetRequest {
    /// Needed on a node with several areas.
    pub(crate) area: Option<String>,
    pub(crate) entries: Vec<SetEntry>,
}

/// One write. With neither `value` nor `text` it refreshes the TTL of the stored value.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SetEntry {
    pub(crate) key: String,
    /// The value in base64.
    pub(crate) value: Option<String>,
    /// The value as text, instead.
    pub(crate) text: Option<String>,
    /// By default the stored one plus 1.
    pub(crate) version: Option<u64>,
    /// By default this node.
    #[schema(value_type = Option<String>)]
    pub(crate) originator: Option<NodeName>,
    /// By default for ever, or with `tenure` the agent's `key_ttl`.
    pub(crate) ttl_ms: Option<u64>,
    /// By default 0, or for a refresh the stored one plus 1.
    pub(crate) ttl_version: Option<u64>,
    pub(crate) tenure: Option<Ownership>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct SetResult {
    pub(crate) key: String,
    pub(crate) accepted: bool,
    /// The new version, if it was accepted.
    pub(crate) version: Option<u64>,
    /// Why it lost, if it was not.
    pub(crate) reason: Option<String>,
}

impl TryFrom<SetEntry> for Write {
    type Error = Error;

    fn try_from(entry: SetEntry) -> Result<Self, Error> {
        let SetEntry { key, value, text, version, originator, ttl_ms, ttl_version, tenure } = entry;
        let value = match (value, text) {
            (Some(_), Some(_)) => {
                return Err(Error::invalid(format!("{key:.200?} has both `value` and `text`; give one")));
            }
            (Some(encoded), None) => Some(BASE64_STANDARD.decode(encoded).map_err(|_| {
                Error::invalid(format!("the `value` of {key:.200?} is not base64; give plain text as `text`"))
            })?),
            (None, text) => text.map(String::into_bytes),
        };
        let ttl = ttl_ms.map(Duration::from_millis);
        Ok(Self {
            key,
            value: value.map(Into::into),
            version,
            originator,
            ttl,
            ttl_version,
            ownership: tenure,
        })
    }
}

/// Write keys or refresh their TTLs, with a result for each
#[utoipa::path(post, path = "/v1/kv/set", request_body = SetRequest, responses((status = 200, body = [SetResult])))]
pub(super) async fn set(
    State(handle): State<Handle>,
    Body(request): Body<SetRequest>,
) -> Reply<Vec<SetResult>> {
    let mut writes =
        request.entries.into_iter().map(Write::try_from).collect::<Result<Vec<_>, _>>()?.into_iter();
    let mut results = Vec::with_capacity(writes.len());
    loop {
        let (slice, area): (Vec<Write>, _) = (writes.by_ref().take(SLICE).collect(), request.area.clone());
        let written = handle.synced_store(area, move |area, now| {
            Ok(slice.into_iter().map(|write| (write.key.clone(), area.write(write, now))).collect::<Vec<_>>())
        });
        results.extend(written.await?.into_iter().map(|(key, outcome)| {
            let reason = outcome.as_ref().err().map(ToString::to_string);
            SetResult { key, accepted: outcome.is_ok(), version: outcome.ok(), reason }
        }));
        if writes.len() == 0 {
            return Ok(Json(results));
        }
    }
}

/// Stop refreshing a key that the agent keeps, so that it expires
#[utoipa::path(post, path = "/v1/kv/clear", request_body = KeyArgs, responses((status = 200, body = KeyArgs)))]
pub(super) async fn clear(State(handle): State<Handle>, Body(args): Body<KeyArgs>) -> Reply<KeyArgs> {
    let cleared = handle.store(args.area.clone(), |area, _| match area.clear(&args.key) {
        Ok(true) => Ok(args),
        Ok(false) => Err(Error::not_found(format!(
            "this agent does not keep {:.200?}; to remove any other key, refresh it with a short TTL",
            args.key
        ))),
        Err(refusal) => Err(Error::refused(refusal)),
    });
    cleared.await.map(Json)
}

/// Each list is given by repeating its argument. An empty one is no restriction.
#[derive(Default, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct FilterArgs {
    /// Only these areas.
    #[param(required = false)]
    area: Vec<String>,
    /// These keys, besides those that `prefix` selects.
    #[param(required = false)]
    key: Vec<String>,
    /// Keys that start with one of these.
    #[param(required = false)]
    prefix: Vec<String>,
    /// Only values from these nodes.
    #[param(required = false)]
    originator: Vec<String>,
    /// Leave the values out.
    #[param(required = false)]
    hashes: bool,
}

impl FilterArgs {
    /// The filter, and whether values are wanted.
    fn parse(pairs: Vec<(String, String)>) -> Result<(Filter, bool), Error> {
        let mut args = Self::default();
        for (name, value) in pairs {
            match name.as_str() {
                "area" => args.area.push(value),
                "key" => args.key.push(value),
                "prefix" => args.prefix.push(value),
                "originator" => args.originator.push(value),
                "hashes" => {
                    args.hashes = value.parse().map_err(|_| Error::invalid("`hashes` is true or false"))?
                }
                _ => {
                    return Err(Error::invalid(format!(
                        "unknown argument `{name:.80}`; use area, key, prefix, originator or hashes"
                    )));
                }
            }
        }
        let filter = Filter {
            areas: args
                .area
                .iter()
                .map(|name| name.parse())
                .collect::<Result<_, _>>()
                .map_err(Error::invalid)?,
            originators: args
                .originator
                .iter()
                .map(|name| name.parse())
                .collect::<Result<_, _>>()
                .map_err(Error::invalid)?,
            keys: args.key.into_iter().collect(),
            prefixes: args.prefix.into_iter().collect(),
        };
        Ok((filter, !args.hashes))
    }
}

fn warning(gap: Option<Gap>) -> AppendHeaders<Option<(&'static str, String)>> {
    AppendHeaders(gap.map(|gap| (WARNING_HEADER, gap.to_string())))
}

/// The keys that pass a filter, by area and key
///
/// If the store has not synced, the header `Weft-Warning` says so.
#[utoipa::path(get, path = "/v1/kv/dump", params(FilterArgs), responses((status = 200, body = [Entry])))]
pub(super) async fn dump(
    State(handle): State<Handle>,
    Args(pairs): Args<Vec<(String, String)>>,
) -> Result<Response, Error> {
    let (filter, with_values) = FilterArgs::parse(pairs)?;
    let gap = handle.await_sync(filter.areas.iter().map(ToString::to_string).collect()).await?;
    let mut snapshot =
        handle.ask(move |node, _| filter.snapshot(node.stores()).map_err(Error::area)).await?.into_iter();
    // Each chunk is made as the client takes the last, so a dump never costs a second copy of the values.
    let mut separator = "";
    let entries = std::iter::from_fn(move || {
        let mut chunk = Vec::new();
        while chunk.len() < STREAM_CHUNK_BYTES
            && let Some(change) = snapshot.next()
        {
            chunk.extend(std::mem::replace(&mut separator, ",").bytes());
            serde_json::to_writer(&mut chunk, &Entry::of(&change, with_values)).ok()?;
        }
        Some(chunk).filter(|chunk| !chunk.is_empty())
    });
    let chunks = [b"[".to_vec()].into_iter().chain(entries).chain([b"]".to_vec()]).map(Ok::<_, Infallible>);
    let body = axum::body::Body::from_stream(futures_util::stream::iter(chunks));
    Ok(([(header::CONTENT_TYPE, "application/json")], warning(gap), body).into_response())
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum WatchKind {
    Snapshot,
    Synced,
    Update,
    Expired,
    Lagged,
}

/// One line of a watch.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct WatchEvent {
    /// `snapshot`s, one `synced`, and then `update`s and `expired`s. `lagged` ends a watch that fell behind.
    #[schema(value_type = String)]
    pub(crate) event: Word<WatchKind>,
    #[serde(flatten)]
    pub(crate) entry: Option<Entry>,
}

/// A snapshot and then every change, with no gap, as one JSON object a line
#[utoipa::path(get, path = "/v1/kv/watch", params(FilterArgs), responses((status = 200, body = WatchEvent, content_type = "application/x-ndjson")))]
pub(super) async fn watch(
    State(handle): State<Handle>,
    Args(pairs): Args<Vec<(String, String)>>,
) -> Result<Response, Error> {
    let (filter, with_values) = FilterArgs::parse(pairs)?;
    let (mut subscription, gap) = handle.watch(filter).await?;
    let lines = futures_util::stream::poll_fn(move |cx| {
        let mut chunk = Vec::new();
        while chunk.len() < STREAM_CHUNK_BYTES {
            let (event, change) = match subscription.poll_next(cx) {
                Poll::Ready(Some(Notice::Snapshot(change))) => (WatchKind::Snapshot, Some(change)),
                Poll::Ready(Some(Notice::Synced)) => (WatchKind::Synced, None),
                Poll::Ready(Some(Notice::Changed(change))) => {
                    (if change.expired { WatchKind::Expired } else { WatchKind::Update }, Some(change))
                }
                Poll::Ready(Some(Notice::Lagged)) => (WatchKind::Lagged, None),
                _ if !chunk.is_empty() => break,
                idle => return idle.map(|_| None),
            };
            let line = WatchEvent {
                event: event.into(),
                entry: change.map(|change| Entry::of(&change, with_values)),
            };
            if let Err(error) = serde_json::to_writer(&mut chunk, &line) {
                return Poll::Ready(Some(Err(error)));
            }
            chunk.push(b'\n');
        }
        Poll::Ready(Some(Ok(chunk)))
    });
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], warning(gap), axum::body::Body::from_stream(lines))
        .into_response())
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct OwnEntry {
    pub(crate) tenure: Ownership,
    #[serde(flatten)]
    pub(crate) entry: Entry,
}

/// The keys that this agent refreshes
#[utoipa::path(get, path = "/v1/kv/own", params(super::peers::AreaArgs), responses((status = 200, body = [OwnEntry])))]
pub(super) async fn own(
    State(handle): State<Handle>,
    Args(args): Args<super::peers::AreaArgs>,
) -> Reply<Vec<OwnEntry>> {
    let kept = handle.ask(move |node, _| {
        let kept = args.select(node.stores())?.flat_map(|area| {
            area.owned()
                .map(|(key, record, ownership)| (area.name().clone(), key.clone(), record.clone(), ownership))
        });
        Ok(kept.collect::<Vec<_>>())
    });
    let entries = kept.await?.into_iter().map(|(area, key, record, tenure)| OwnEntry {
        tenure,
        entry: Entry::new(area.as_str(), &key, &record, true),
    });
    Ok(Json(entries.collect()))
}
