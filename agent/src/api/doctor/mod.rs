//! Checks the machine, the links, and that store, RIB and kernel agree.

mod networkd;

use std::{collections::BTreeMap, path::Path, time::Instant};

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use weft_fib::Target;
use weft_proto::{Map, Prefix};

use super::{
    Reply, links,
    peers::{self, AreaArgs},
    request::Args,
    routes, status,
};
use crate::{
    Error,
    decision::Decision,
    runtime::{Handle, host},
};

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
        Self::new(machine(true).into_iter().chain([check("agent", Verdict::Failed, [cause])]).collect())
    }
}

fn machine(nexthop_objects: bool) -> [Check; 3] {
    [
        check(
            "capabilities",
            Verdict::Failed,
            host::require_net_admin().err().map(|error| error.to_string()),
        ),
        check("forwarding", Verdict::Failed, host::forwarding_faults()),
        check("systemd-networkd", Verdict::Warning, networkd::danger(Path::new("/"), nexthop_objects)),
    ]
}

/// The kernel uses the higher of an interface's setting and that of `all`, and 1 is strict.
fn strict_rp_filter(interface: &str) -> Option<String> {
    let level = ["all", interface]
        .map(|name| host::sysctl(&format!("net/ipv4/conf/{name}/rp_filter")))
        .into_iter()
        .max()?;
    (level == Some(1)).then(|| format!("strict rp_filter on {interface} drops asymmetric IPv4 traffic; run `sysctl -w net.ipv4.conf.all.rp_filter=2`"))
}

/// Computes the routes afresh from the stores, and compares them with those that the node has kept up to date.
async fn store_against_rib(handle: &Handle) -> Result<Vec<String>, Error> {
    let taken = handle.node(|node, now| {
        let areas = node.config.areas.iter().enumerate().map(|(index, area)| {
            let store = node.kv.areas.get(&area.name).map(|area| &area.store);
            let keys = store
                .into_iter()
                .flat_map(|store| ["adj:", "prefix:"].map(|kind| store.with_prefix(kind)))
                .flatten();
            (
                node.adjacency_db(index, now),
                keys.map(|(key, record)| (key.clone(), record.value.clone())).collect::<Vec<_>>(),
            )
        });
        let inputs = (node.config.clone(), areas.collect::<Vec<_>>(), node.decision.rib_policy(now));
        let hops: BTreeMap<_, _> =
            node.decision.sets.live().map(|(id, set)| (id, set.final_hops().to_vec())).collect();
        let settled = node.is_initialized() && !node.decision.needs_spf();
        Ok(settled.then(|| (inputs, node.decision.sets.table.clone(), hops)))
    });
    let Some(((config, areas, policy), table, hops)) = taken.await? else {
        return Ok(vec!["the routes are still being computed; run this again".into()]);
    };
    let now = Instant::now();
    let mut fresh = Decision::new(&config, now);
    fresh.set_rib_policy(policy, now);
    for (index, (own, keys)) in areas.iter().enumerate() {
        fresh.set_own(index, own);
        keys.iter().for_each(|(key, value)| _ = fresh.key_changed(index, key, Some(value)));
    }
    let update = fresh.compute(1, now).update;
    let (groups, targets): (BTreeMap<_, _>, Map<Prefix, _>) =
        (update.groups.into_iter().collect(), update.routes.into_iter().collect());
    let differs = |prefix: &&Prefix| {
        let kept = table.get(*prefix).and_then(|id| hops.get(id)).filter(|hops| !hops.is_empty());
        match targets.get(*prefix).copied().flatten() {
            Some(Target::Discard) => false,
            Some(Target::Group(key)) => groups.get(&key) != kept,
            None => kept.is_some(),
        }
    };
    let wrong =
        table.keys().chain(targets.keys().filter(|prefix| !table.contains_key(*prefix))).filter(differs);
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
        handle.node(|node, _| Ok((node.config.clone(), node.links.why_no_networks()))).await?;
    let Json(interfaces) = links::interfaces(State(handle.clone())).await?;
    let Json(peers) = peers::list(State(handle.clone()), Args(AreaArgs { area: None })).await?;
    let routes = routes::collect(&handle, Default::default()).await?;
    let drift = handle.fib(|fib, _| fib.differences()).await?.map_err(Error::system)?;

    let matched = || interfaces.iter().filter(|interface| interface.matched);
    let none_matched = matched()
        .next()
        .is_none()
        .then(|| "`interfaces` matches no interface; `weft interfaces` lists them".into());
    let idle =
        matched().filter_map(|interface| Some(format!("{}: {}", interface.name, interface.reason.as_ref()?)));
    let unsynced = peers.iter().filter(|peer| peer.state != "INITIALIZED").map(|peer| {
        let cause =
            peer.error.as_deref().unwrap_or("if this lasts, check that the KvStore's UDP port is open");
        format!("{} is {} in area {}: {cause}", peer.node, peer.state, peer.area)
    });
    let not_installed = |fixed: bool| {
        let stuck = routes.iter().filter(move |route| {
            (route.choice.kind == "static") == fixed && ["pending", "failed"].contains(&&*route.state)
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
            matched().filter_map(|interface| strict_rp_filter(&interface.name)),
        ),
        check("initialization", Failed, starting),
        check("agent", Warning, status.warnings.into_iter().chain(drained)),
        check("links", if cut_off { Failed } else { Warning }, idle.chain(none_matched)),
        check("prefixes", Warning, unreachable),
        check("peers", Failed, unsynced),
        check("store and RIB agree", Failed, store_against_rib(&handle).await?),
        check("RIB and FIB agree", Failed, not_installed(false)),
        check("static routes", Warning, not_installed(true)),
        check("FIB and kernel agree", Failed, drift.iter().map(|it| format!("{it}; run `weft fib resync`"))),
    ];
    Ok(Json(Diagnosis::new(machine(config.fib().nexthop_objects).into_iter().chain(checks).collect())))
}
