//! Checks the machine, the links, and that store, RIB and kernel agree.

mod networkd;

use std::path::Path;

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use weft_proto::Link;

use super::{
    Reply, links,
    peers::{self, AreaArgs},
    request::Args,
    routes::{self, Standing},
    status,
};
use crate::{
    Error,
    runtime::{Handle, host},
};
use weft_core::{decision::RouteKind, kvstore::PeerState};

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Diagnosis {
    /// Whether no check failed. Warnings do not count.
    pub(crate) healthy: bool,
    pub(crate) checks: Vec<Check>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Check {
    pub(crate) name: String,
    pub(crate) result: Verdict,
    /// Each finding with its remedy.
    pub(crate) findings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
    Ok,
    Warning,
    Failed,
}

fn check(name: &str, severity: Verdict, findings: impl IntoIterator<Item = String>) -> Check {
    let findings: Vec<String> = findings.into_iter().take(10).collect();
    Check { name: name.into(), result: if findings.is_empty() { Verdict::Ok } else { severity }, findings }
}

impl Diagnosis {
    fn new(checks: Vec<Check>) -> Self {
        Self { healthy: checks.iter().all(|check| check.result != Verdict::Failed), checks }
    }

    /// What can be checked when the agent cannot be asked, for this `cause`.
    pub(crate) fn without_agent(cause: String) -> Self {
        Self::new(machine(true, true).into_iter().chain([check("agent", Verdict::Failed, [cause])]).collect())
    }
}

fn machine(nexthop_objects: bool, transit: bool) -> [Check; 3] {
    [
        check(
            "capabilities",
            Verdict::Failed,
            host::require_net_admin().err().map(|error| error.to_string()),
        ),
        check("forwarding", Verdict::Failed, host::forwarding_faults().filter(|_| transit)),
        check("systemd-networkd", Verdict::Warning, networkd::danger(Path::new("/"), nexthop_objects)),
    ]
}

/// The kernel uses the higher of an interface's setting and that of `all`. The loose filter, 2, is as strict as 1
/// on a link that has no IPv4 address.
fn strict_rp_filter(link: &Link) -> Option<String> {
    let levels = ["all", &link.name]
        .map(|name| (name, host::sysctl(&format!("net/ipv4/conf/{name}/rp_filter")).unwrap_or(0)));
    let strict = match levels[0].1.max(levels[1].1) {
        0 => false,
        1 => true,
        _ => !link.addresses.iter().any(|(ip, _)| ip.is_ipv4()),
    };
    // In a key of sysctl, a slash stands for a dot in a name.
    let remedy = levels
        .iter()
        .filter(|(_, level)| *level != 0)
        .map(|(name, _)| format!(" net.ipv4.conf.{}.rp_filter=0", name.replace('.', "/")));
    strict.then(|| {
        format!(
            "rp_filter on {} drops asymmetric IPv4 traffic; run `sysctl -w{}`, and copy /usr/share/weft/sysctl.conf \
             to /etc/sysctl.d/60-weft.conf to keep that",
            link.name,
            remedy.collect::<String>()
        )
    })
}

fn unanswered_probes(neighbor: &links::Neighbor) -> Option<String> {
    let links::Neighbor { node, interface, .. } = neighbor;
    (neighbor.bfd == Some(links::Bfd::Unanswered.into())).then(|| {
        format!(
            "{node} has never returned an echo probe on {interface}, so only Spark watches that link; on {node}, turn \
             IPv6 forwarding on, and let its firewall forward UDP port 3785 back to this link"
        )
    })
}

/// One finding for all links that have no socket, since they can be hundreds.
fn links_without_socket(spark: &weft_spark::View) -> Option<String> {
    let mut errors = spark.interfaces.iter().filter_map(|interface| interface.socket_error.as_ref());
    let first = errors.next()?;
    Some(format!("links that have no socket: {}; for the first, {first}", 1 + errors.count()))
}

/// Computes the routes afresh from the stores, and compares them with those that the node has kept up to date.
async fn store_against_rib(handle: &Handle) -> Result<Vec<String>, Error> {
    let taken =
        handle.ask(|node, now| Ok(node.is_settled().then(|| (node.snapshot(now), node.decision().table()))));
    let Some((snapshot, kept)) = taken.await? else {
        return Ok(vec!["the routes are still being computed; run this again".into()]);
    };
    let fresh = snapshot.decide().table();
    let wrong = kept.differences(&fresh);
    Ok(wrong
        .take(10)
        .map(|prefix| {
            format!(
                "the route to {prefix} does not follow from the store; restart the agent, and report this"
            )
        })
        .collect())
}

/// Check the machine, the links, and that store, RIB and kernel agree. It changes nothing
#[utoipa::path(get, path = "/v1/doctor", responses((status = 200, body = Diagnosis)))]
pub(super) async fn doctor(State(handle): State<Handle>) -> Reply<Diagnosis> {
    use Verdict::{Failed, Warning};
    let status = status::of_agent(&handle).await?;
    let (config, no_networks) =
        handle.ask(|node, _| Ok((node.config().clone(), node.why_no_networks()))).await?;
    let Json(interfaces) = links::interfaces(State(handle.clone())).await?;
    let Json(neighbors) = links::neighbors(State(handle.clone())).await?;
    let Json(peers) = peers::list(State(handle.clone()), Args(AreaArgs { area: None })).await?;
    let routes = routes::collect(&handle, Default::default()).await?;
    let drift = handle.fib_after_reading(|fib, _| fib.differences()).await?.map_err(Error::system)?;
    let links =
        handle.ask(|node, now| Ok(Vec::from_iter(node.interfaces(now).map(|it| it.link.clone())))).await?;
    let spark = handle.spark().await?;

    let matched = || interfaces.iter().filter(|interface| interface.matched);
    let none_matched = matched()
        .next()
        .is_none()
        .then(|| "`interfaces` matches no interface; `weft interfaces` lists them".into());
    let idle =
        matched().filter_map(|interface| Some(format!("{}: {}", interface.name, interface.reason.as_ref()?)));
    let unsynced = peers.iter().filter(|peer| peer.state != PeerState::Initialized).map(|peer| {
        let in_vrf = neighbors
            .iter()
            .filter(|it| it.node == peer.node)
            .find_map(|it| it.reason.as_deref().filter(|it| it.contains("VRF")));
        let cause = in_vrf
            .or(peer.error.as_deref())
            .unwrap_or("if this lasts, check that the KvStore's UDP port is open");
        format!("{} is {} in area {}: {cause}", peer.node, peer.state, peer.area)
    });
    let not_installed = |fixed: bool| {
        let stuck = routes.iter().filter(move |route| {
            (route.choice.kind == RouteKind::Static) == fixed
                && (route.state == Standing::Pending || route.state == Standing::Failed)
        });
        stuck.map(|route| {
            let detail = route.detail.as_deref().unwrap_or("it is being written");
            format!("{0} is {1}: {detail}; see `weft routes {0}`", route.prefix, route.state)
        })
    };
    let cut_off = status.is_alone() && config.wants_links();
    let starting =
        status.pending.map(|pending| format!("{} waits for {}", pending.name, pending.waiting_for));
    let drained = status.drained.then(|| "the node is drained; `weft undrain` ends that".to_owned());
    let silent = status.initialized && status.areas.iter().all(|area| area.advertised_prefixes == 0);
    let unreachable =
        no_networks.filter(|_| silent).map(|why| format!("this node advertises nothing: {why}"));
    let checks = [
        check(
            "reverse-path filter",
            Warning,
            links
                .iter()
                .filter(|link| matched().any(|it| it.index == link.index))
                .filter_map(strict_rp_filter),
        ),
        check("open files", Failed, links_without_socket(&spark)),
        check("initialization", Failed, starting),
        check("agent", Warning, status.warnings.into_iter().chain(drained)),
        check("links", if cut_off { Failed } else { Warning }, idle.chain(none_matched)),
        check("echo probes", Warning, neighbors.iter().filter_map(unanswered_probes)),
        check("prefixes", Warning, unreachable),
        check("peers", Failed, unsynced),
        check("store and RIB agree", Failed, store_against_rib(&handle).await?),
        check("RIB and FIB agree", Failed, not_installed(false)),
        check("static routes", Warning, not_installed(true)),
        check("hardware offload", Warning, routes.iter().filter(|it| it.offload == Some(weft_fib::Offload::Failed.into())).map(|route| {
            format!("the hardware could not take the route to {}; `devlink resource` shows whether its tables are full", route.prefix)
        })),
        check("FIB and kernel agree", Failed, drift.iter().map(|it| format!("{it}; run `weft fib resync`"))),
    ];
    Ok(Json(Diagnosis::new(
        machine(config.fib().nexthop_objects, config.transit).into_iter().chain(checks).collect(),
    )))
}
