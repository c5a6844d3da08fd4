//! The KvStore's peers, areas and flood trees.

use std::net::{IpAddr, SocketAddr};

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use weft_proto::NodeName;

use super::{
    Reply, Word,
    request::{Args, Body},
    settings::Done,
};
use crate::{Error, runtime::Handle};
use weft_core::kvstore::{Area, Counters, KvStore, PeerOrigin, PeerState};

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
        kv.select(self.area.as_deref()).map_err(Error::area)
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Peer {
    pub(crate) area: String,
    pub(crate) node: String,
    /// IDLE, SYNCING or INITIALIZED.
    #[schema(value_type = String)]
    pub(crate) state: Word<PeerState>,
    /// `spark`, `manual` if it was added here, or `remote` if it was added on the peer.
    #[schema(value_type = String)]
    pub(crate) origin: Word<PeerOrigin>,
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
    let listed = handle.ask(move |node, _| {
        Ok(args.select(node.stores())?.flat_map(|area| node.stores().peers(area)).collect::<Vec<_>>())
    });
    let described = listed.await?.into_iter().map(|peer| Peer {
        area: peer.area.to_string(),
        node: peer.node.to_string(),
        state: peer.state.into(),
        origin: peer.origin.into(),
        address: peer.address.map(|address| address.to_string()),
        backlog: peer.backlog,
        error: peer.error,
    });
    Ok(Json(described.collect()))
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
    let added = handle.change(move |node, now| {
        let with_port = |ip: IpAddr| SocketAddr::new(ip, node.config().kvstore.port.get());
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
        if peer.node == node.config().node {
            return Err(Error::invalid("a node cannot be its own peer"));
        }
        let area = node.stores().choose(peer.area.as_deref()).map_err(Error::area)?.name().clone();
        node.stores_mut().set_manual_peer(&area, &peer.node, Some(address), now);
        Ok(Done {})
    });
    added.await.map(Json)
}

/// Delete a peer that was added by hand
#[utoipa::path(delete, path = "/v1/kv/peers", operation_id = "delete_peer", params(PeerArgs), responses((status = 200, body = Done)))]
pub(super) async fn delete(State(handle): State<Handle>, Args(args): Args<PeerArgs>) -> Reply<Done> {
    let deleted = handle.change(move |node, now| {
        let area = node.stores().choose(args.area.as_deref()).map_err(Error::area)?;
        if !node.stores().peers(area).any(|peer| peer.node == args.node && peer.origin == PeerOrigin::Manual)
        {
            return Err(Error::not_found(format!("{} was not added by hand on this node", args.node)));
        }
        let area = area.name().clone();
        node.stores_mut().set_manual_peer(&area, &args.node, None, now);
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
        area: area.name().to_string(),
        keys: area.store().usage().keys,
        bytes: area.store().usage().bytes,
        peers: area.peer_count(),
        digest: format!("{:016x}", area.store().digest()),
        counters: area.counters(),
    };
    handle.ask(move |node, _| Ok(args.select(node.stores())?.map(summary).collect())).await.map(Json)
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct FloodTree {
    pub(crate) area: String,
    pub(crate) enabled: bool,
    /// The root in use. Null while this node floods to all its peers.
    pub(crate) root: Option<String>,
    pub(crate) children: Vec<String>,
    pub(crate) floods_to: Vec<String>,
    /// The peers that get floods a little later, in case a link of the tree has failed.
    #[serde(default)]
    pub(crate) backups: Vec<String>,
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
        let tree = area.flood_tree();
        let names = |nodes: &[NodeName]| nodes.iter().map(NodeName::to_string).collect();
        let roots = tree.roots.into_iter().map(|root| Root {
            name: root.name.to_string(),
            distance: root.distance,
            parent: root.parent.map(|parent| parent.to_string()),
            active: root.active,
        });
        FloodTree {
            area: area.name().to_string(),
            enabled: tree.enabled,
            root: tree.root.map(|root| root.to_string()),
            children: names(&tree.children),
            floods_to: names(&tree.floods_to),
            backups: names(&tree.backups),
            roots: roots.collect(),
        }
    };
    handle.ask(move |node, _| Ok(args.select(node.stores())?.map(describe).collect())).await.map(Json)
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
    let found = handle.compare(args.area, args.node).await?;
    let equal = found.newer_here.is_empty() && found.newer_there.is_empty();
    Ok(Json(Comparison { equal, newer_here: found.newer_here, newer_there: found.newer_there }))
}
