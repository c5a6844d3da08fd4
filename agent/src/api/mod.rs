//! The HTTP API. Each module has some routes and their JSON types, which the command line shares.

pub(crate) mod config;
pub(crate) mod doctor;
mod document;
pub(crate) mod drain;
pub(crate) mod events;
pub(crate) mod kv;
pub(crate) mod links;
mod map;
mod metrics;
mod offload;
pub(crate) mod peers;
pub(crate) mod prefixes;
mod request;
mod route_filter;
pub(crate) mod route_watch;
pub(crate) mod routes;
pub(crate) mod scheduler;
mod server;
pub(crate) mod settings;
pub(crate) mod status;
pub(crate) mod topology;
pub(crate) mod what_if;
mod word;

use axum::{
    Json, Router,
    http::{StatusCode, Uri},
    routing::{get, post},
};
pub(crate) use request::{MAX_BODY_BYTES, Problem};
pub(crate) use server::{Listeners, Server, lock_path};
use utoipa::OpenApi;
pub(crate) use word::Word;

use crate::{Error, runtime::Handle};

/// Says why a successful reply should be taken with care.
pub(crate) const WARNING_HEADER: &str = "weft-warning";

type Reply<T> = Result<Json<T>, Error>;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Weft",
        description = "The API of a Weft agent, on its Unix socket. A failure has a status of 400 or more and a \
                       `Problem` as its body. Later versions may add routes and fields."
    ),
    components(schemas(Problem)),
    paths(
        status::status,
        config::config,
        links::neighbors,
        links::interfaces,
        drain::drain,
        links::metric,
        routes::routes,
        routes::why,
        route_watch::watch,
        routes::labels,
        topology::topology,
        topology::paths,
        events::events,
        what_if::what_if,
        what_if::audit,
        prefixes::list,
        prefixes::advertise,
        prefixes::withdraw,
        prefixes::sync,
        settings::statics,
        settings::apply,
        settings::rib_policy,
        settings::set_rib_policy,
        settings::clear_rib_policy,
        settings::reload,
        settings::stop,
        kv::get,
        kv::set,
        kv::clear,
        kv::dump,
        kv::watch,
        kv::own,
        peers::list,
        peers::add,
        peers::delete,
        peers::areas,
        peers::tree,
        peers::compare,
        scheduler::history,
        scheduler::timeline,
        scheduler::graph,
        scheduler::dump,
        scheduler::resync,
        scheduler::upstream_resync,
        scheduler::full_resync,
        doctor::doctor,
        metrics::metrics,
    )
)]
struct Document;

/// What anyone who can reach the web listener may see. It changes nothing, and shows no user's key.
fn read_only() -> Router<Handle> {
    map::files()
        .route("/metrics", get(metrics::metrics))
        .route("/v1/status", get(status::status))
        .route("/v1/neighbors", get(links::neighbors))
        .route("/v1/interfaces", get(links::interfaces))
        .route("/v1/topology", get(topology::topology))
        .route("/v1/paths", get(topology::paths))
        .route("/v1/events", get(events::events))
        .route("/scheduler/txn-history", get(scheduler::history))
}

fn web() -> Router<Handle> {
    read_only()
        .route("/v1/routes", get(routes::first_routes))
        .route("/v1/what-if", get(what_if::brief_what_if))
}

fn everything() -> Router<Handle> {
    read_only()
        .route("/v1/routes", get(routes::routes))
        .route("/openapi.json", get(async || Json(document::complete(Document::openapi()))))
        .route("/v1/drain", post(drain::drain))
        .route("/v1/what-if", get(what_if::what_if))
        .route("/v1/config", get(config::config))
        .route("/v1/audit", get(what_if::audit))
        .route("/v1/link-metric", post(links::metric))
        .route("/v1/routes/why", get(routes::why))
        .route("/v1/routes/watch", get(route_watch::watch))
        .route("/v1/labels", get(routes::labels))
        .route("/v1/prefixes", get(prefixes::list))
        .route("/v1/prefixes/advertise", post(prefixes::advertise))
        .route("/v1/prefixes/withdraw", post(prefixes::withdraw))
        .route("/v1/prefixes/sync", post(prefixes::sync))
        .route("/v1/statics", get(settings::statics).put(settings::apply))
        .route(
            "/v1/rib-policy",
            get(settings::rib_policy).put(settings::set_rib_policy).delete(settings::clear_rib_policy),
        )
        .route("/v1/reload", post(settings::reload))
        .route("/v1/stop", post(settings::stop))
        .route("/v1/kv/get", get(kv::get))
        .route("/v1/kv/set", post(kv::set))
        .route("/v1/kv/clear", post(kv::clear))
        .route("/v1/kv/dump", get(kv::dump))
        .route("/v1/kv/watch", get(kv::watch))
        .route("/v1/kv/own", get(kv::own))
        .route("/v1/kv/peers", get(peers::list).put(peers::add).delete(peers::delete))
        .route("/v1/kv/areas", get(peers::areas))
        .route("/v1/kv/tree", get(peers::tree))
        .route("/v1/kv/compare", post(peers::compare))
        .route("/v1/doctor", get(doctor::doctor))
        .route("/scheduler/key-timeline", get(scheduler::timeline))
        .route("/scheduler/graph-snapshot", get(scheduler::graph))
        .route("/scheduler/dump", get(scheduler::dump))
        .route("/scheduler/downstream-resync", post(scheduler::resync))
        .route("/scheduler/upstream-resync", post(scheduler::upstream_resync))
        .route("/scheduler/full-resync", post(scheduler::full_resync))
}

fn finish(routes: Router<Handle>, handle: Handle) -> Router {
    let unknown = async |uri: Uri| {
        Error::not_found(format!("no route {:.200}; /openapi.json on the socket lists them", uri.path()))
    };
    let wrong_method = async || {
        (StatusCode::METHOD_NOT_ALLOWED, Json(Problem { error: "this route takes another method".into() }))
    };
    routes.fallback(unknown).method_not_allowed_fallback(wrong_method).with_state(handle)
}
