//! The KvStore's peers, areas and flood trees.

use std::net::{IpAddr, SocketAddr};

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use utoipa::{IntoParams, ToSchema};
use weft_proto::NodeName;

use super::{
    Reply,
    request::{Args, Body},
    settings::Done,
};
use crate::{
    Error, ErrorKind,
    kvstore::{Area, Counters, KvStore},
    runtime::Handle,
};

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct AreaArgs {
    /// Only this area.
    pub(crate) area: Option<String>,
}

impl AreaArgs {
    pub(super) fn select<'a>(
        &self,
        kv: &'a KvStore,
    ) -> Result<impl Iterator<Item = &'a Area> + use<'a>, Error> {
        let only = self.area.as_deref().map(|name| kv.choose(Some(name))).transpose()?;
        Ok(kv.areas.values().filter(move |area| only.is_none_or(|only| only.name == area.name)))
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Peer {
    pub(crate) area: String,
    pub(crate) node: String,
    /// IDLE, SYNCING or INITIALIZED.
    pub(crate) state: String,
    /// `spark`, `manual` if it was added here, or `remote` if it was added on the peer.
    pub(crate) origin: String,
    /// The address that it was added with.
    pub(crate) address: Option<String>,
    /// The keys that wait to be flooded to it.
    pub(crate) backlog: usize,
    /// Why the connection last failed, until a sync succeeds.
    pub(crate) error: Option<String>,
}

/// The peers and their states
#[utoipa::path(get, path = "/v1/kv/peers", operation_id = "peers", params(AreaArgs), responses((status = 200, body = [Peer])))]
pub(super) async fn list(State(handle): State<Handle>, Args(args): Args<AreaArgs>) -> Reply<Vec<Peer>> {
    let listed = handle.node(move |node, _| {
        let peers = args
            .select(&node.kv)?
            .flat_map(|area| area.peers.iter().map(move |(name, peer)| (area, name, peer)));
        let described = peers.map(|(area, name, peer)| Peer {
            area: area.name.to_string(),
            node: name.to_string(),
            state: peer.state().into(),
            origin: match peer.origin {
                origin if origin.manual.is_some() => "manual",
                origin if origin.spark => "spark",
                _ => "remote",
            }
            .into(),
            address: peer.origin.manual.map(|address| address.to_string()),
            backlog: peer.session.as_ref().map_or(0, |session| session.outbox.len()),
            error: node.kv.last_error(name).map(str::to_owned),
        });
        Ok(described.collect())
    });
    listed.await.map(Json)
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewPeer {
    /// Needed on a node with several areas.
    pub(crate) area: Option<String>,
    /// The name that its certificate must have.
    #[schema(value_type = String)]
    pub(crate) node: NodeName,
    /// A routable address, with a port if that is not this node's.
    pub(crate) address: String,
}

#[derive(Serialize, Deserialize, IntoParams, ToSchema)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct PeerArgs {
    /// Needed on a node with several areas.
    pub(crate) area: Option<String>,
    #[param(value_type = String)]
    #[schema(value_type = String)]
    pub(crate) node: NodeName,
}

/// Add a peer by hand, or change its address. It lasts until the agent exits
#[utoipa::path(put, path = "/v1/kv/peers", operation_id = "add_peer", request_body = NewPeer, responses((status = 200, body = Done)))]
pub(super) async fn add(State(handle): State<Handle>, Body(peer): Body<NewPeer>) -> Reply<Done> {
    let added = handle.node(move |node, now| {
        let with_port = |ip: IpAddr| SocketAddr::new(ip, node.config.kvstore.port.get());
        let address =
            peer.address.parse().or_else(|_| peer.address.parse().map(with_port)).ok().filter(|address| {
                let link_local = matches!(address.ip(), IpAddr::V6(ip) if ip.is_unicast_link_local());
                !(link_local
                    || address.ip().is_unspecified()
                    || address.ip().is_multicast()
                    || address.port() == 0)
            });
        let address = address.ok_or_else(|| {
            Error::invalid(format!(
                "{:.80?} is no routable address; write it like 2001:db8::1 or 192.0.2.1:6671",
                peer.address
            ))
        })?;
        if peer.node == node.config.node {
            return Err(Error::invalid("a node cannot be its own peer"));
        }
        let area = node.kv.choose(peer.area.as_deref())?.name.clone();
        node.kv.set_manual_peer(&area, &peer.node, Some(address), now);
        Ok(Done {})
    });
    added.await.map(Json)
}

/// Delete a peer that was added by hand
#[utoipa::path(delete, path = "/v1/kv/peers", operation_id = "delete_peer", params(PeerArgs), responses((status = 200, body = Done)))]
pub(super) async fn delete(State(handle): State<Handle>, Args(args): Args<PeerArgs>) -> Reply<Done> {
    let deleted = handle.node(move |node, now| {
        let area = node.kv.choose(args.area.as_deref())?;
        if area.peers.get(&args.node).is_none_or(|peer| peer.origin.manual.is_none()) {
            return Err(Error::not_found(format!("{} was not added by hand on this node", args.node)));
        }
        node.kv.set_manual_peer(&area.name.clone(), &args.node, None, now);
        Ok(Done {})
    });
    deleted.await.map(Json)
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct AreaSummary {
    pub(crate) area: String,
    pub(crate) keys: usize,
    pub(crate) bytes: usize,
    pub(crate) peers: usize,
    /// Equal on nodes whose stores are equal.
    pub(crate) digest: String,
    pub(crate) counters: Counters,
}

/// The size and the counters of each area's store
#[utoipa::path(get, path = "/v1/kv/areas", params(AreaArgs), responses((status = 200, body = [AreaSummary])))]
pub(super) async fn areas(
    State(handle): State<Handle>,
    Args(args): Args<AreaArgs>,
) -> Reply<Vec<AreaSummary>> {
    let summary = |area: &Area| AreaSummary {
        area: area.name.to_string(),
        keys: area.store.usage().keys,
        bytes: area.store.usage().bytes,
        peers: area.peers.len(),
        digest: format!("{:016x}", area.store.digest()),
        counters: area.counters,
    };
    handle.node(move |node, _| Ok(args.select(&node.kv)?.map(summary).collect())).await.map(Json)
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct FloodTree {
    pub(crate) area: String,
    pub(crate) enabled: bool,
    /// The root in use. Null while this node floods to all its peers.
    pub(crate) root: Option<String>,
    pub(crate) children: Vec<String>,
    pub(crate) floods_to: Vec<String>,
    pub(crate) roots: Vec<Root>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Root {
    pub(crate) name: String,
    pub(crate) distance: Option<u32>,
    pub(crate) parent: Option<String>,
    /// Whether a search for a parent is under way.
    pub(crate) active: bool,
}

/// The state of each area's flood tree
#[utoipa::path(get, path = "/v1/kv/tree", params(AreaArgs), responses((status = 200, body = [FloodTree])))]
pub(super) async fn tree(State(handle): State<Handle>, Args(args): Args<AreaArgs>) -> Reply<Vec<FloodTree>> {
    let describe = |area: &Area| {
        let tree = area.tree.as_ref();
        let roots = tree.iter().flat_map(|tree| &tree.routes).map(|(name, route)| Root {
            name: name.to_string(),
            distance: route.distance,
            parent: route.parent.as_ref().map(ToString::to_string),
            active: route.is_active(),
        });
        FloodTree {
            area: area.name.to_string(),
            enabled: tree.is_some(),
            root: tree.and_then(|tree| Some(tree.root()?.0.to_string())),
            children: tree.iter().flat_map(|tree| tree.children()).map(ToString::to_string).collect(),
            floods_to: area
                .peers
                .keys()
                .filter(|peer| tree.is_none_or(|tree| tree.floods_to(peer)))
                .map(ToString::to_string)
                .collect(),
            roots: roots.collect(),
        }
    };
    handle.node(move |node, _| Ok(args.select(&node.kv)?.map(describe).collect())).await.map(Json)
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Comparison {
    pub(crate) equal: bool,
    /// Keys that the peer lacks or has older.
    pub(crate) newer_here: Vec<String>,
    /// Keys that this node lacks or has older.
    pub(crate) newer_there: Vec<String>,
}

/// Compare this node's store with a peer's, and change neither
#[utoipa::path(post, path = "/v1/kv/compare", request_body = PeerArgs, responses((status = 200, body = Comparison)))]
pub(super) async fn compare(State(handle): State<Handle>, Body(args): Body<PeerArgs>) -> Reply<Comparison> {
    let (reply, outcome) = oneshot::channel();
    let asked = handle.engine(move |engine, _| {
        let area = engine.node.kv.choose_mut(args.area.as_deref())?;
        let session = area.peers.get_mut(&args.node).and_then(|peer| peer.session.as_mut());
        let absent =
            || Error::not_found(format!("{} is no connected peer; `weft kv peers` lists them", args.node));
        session.ok_or_else(absent)?.compare_due = true;
        engine.comparing.push((area.name.clone(), args.node, reply));
        Ok::<_, Error>(())
    });
    asked.await??;
    let found = outcome
        .await
        .ok()
        .flatten()
        .ok_or_else(|| ErrorKind::Unavailable.because("the peer was lost; try again"))?;
    let equal = found.newer_here.is_empty() && found.newer_there.is_empty();
    Ok(Json(Comparison { equal, newer_here: found.newer_here, newer_there: found.newer_there }))
}
