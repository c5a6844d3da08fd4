//! The routes, and why each is what it is.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use weft_fib::{LabelRoute, RouteState, StaticRoute, Target};
use weft_proto::Prefix;

use super::{Reply, request::Args};
use crate::{
    Error,
    decision::{
        Member, SetId,
        selection::{self, Candidate},
    },
    node::Node,
    route::Attributes,
    runtime::Handle,
};

/// The FIB's thread is asked about this many routes at a time, so that a reroute can get in between.
const SLICE: usize = 4096;
const MAX_WEB_ROUTES: usize = 10_000;

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Route {
    #[schema(value_type = String)]
    pub(crate) prefix: Prefix,
    /// `installed`, `pending`, `failed`, `shadowed` (by a static route), `local` or `unreachable`.
    pub(crate) state: String,
    /// What a pending route waits for, or the kernel's reason for a failure.
    pub(crate) detail: Option<String>,
    #[serde(flatten)]
    #[schema(value_type = Choice)]
    pub(crate) choice: Arc<Choice>,
}

/// Where a route leads.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct Choice {
    /// `learned`, `local`, `summary` or `static`.
    pub(crate) kind: String,
    pub(crate) area: Option<String>,
    pub(crate) cost: Option<u64>,
    /// The advertisers that won.
    pub(crate) advertisers: Vec<String>,
    pub(crate) next_hops: Vec<NextHop>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct NextHop {
    pub(crate) neighbor: Option<String>,
    pub(crate) interface: Option<String>,
    pub(crate) gateway: Option<String>,
    pub(crate) weight: u8,
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct RouteArgs {
    /// Only this prefix, or the longest one that holds this address.
    pub(crate) prefix: Option<String>,
    /// Only the first so many. The web listener gives at most 10000.
    pub(crate) limit: Option<usize>,
}

/// The prefix that `text` names, or the longest that holds it if it is an address.
pub(super) fn resolve(text: &str, is_known: impl Fn(Prefix) -> bool) -> Result<Prefix, Error> {
    let Ok(address) = text.parse::<IpAddr>() else { return text.parse().map_err(Error::invalid) };
    let mut holders = (0..=128).rev().filter_map(|length| Prefix::containing(address, length));
    holders
        .find(|&prefix| is_known(prefix))
        .ok_or_else(|| Error::not_found(format!("no route holds {address}")))
}

fn next_hop(node: &Node, ifindex: u32, gateway: std::net::Ipv6Addr, weight: u8) -> NextHop {
    let mut exits = node.decision.areas.iter().flat_map(|area| &area.exits);
    NextHop {
        neighbor: exits
            .find(|exit| (exit.ifindex, exit.gateway) == (ifindex, gateway))
            .map(|exit| exit.neighbor.to_string()),
        interface: node.links.interfaces.get(&ifindex).map(|interface| interface.link.name.clone()),
        gateway: Some(gateway.to_string()),
        weight,
    }
}

fn choice(node: &Node, id: SetId) -> Choice {
    let (set, areas) = (&node.decision.sets.slots[id as usize], &node.decision.areas);
    let winners = selection::winners(selection::candidates(&set.identity.members, areas));
    let mut advertisers: Vec<String> = winners.iter().map(|winner| winner.member.node.to_string()).collect();
    advertisers.dedup();
    Choice {
        kind: if winners.iter().any(|winner| winner.cost == 0) { "local" } else { "learned" }.into(),
        area: winners.first().map(|winner| areas[winner.member.area].name.to_string()),
        cost: winners.first().map(|winner| winner.cost),
        advertisers,
        next_hops: set.hops.iter().map(|hop| next_hop(node, hop.ifindex, hop.gateway, hop.weight)).collect(),
    }
}

fn static_choice(route: &StaticRoute) -> Choice {
    let hop = NextHop {
        neighbor: None,
        interface: route.interface.clone(),
        gateway: route.via.map(|via| via.to_string()),
        weight: 1,
    };
    Choice {
        kind: "static".into(),
        next_hops: (!route.blackhole).then_some(hop).into_iter().collect(),
        ..Choice::default()
    }
}

fn describe(state: Option<RouteState>) -> (String, Option<String>) {
    let (name, detail) = match state {
        Some(RouteState::Installed) => ("installed", None),
        Some(RouteState::Shadowed) => ("shadowed", None),
        Some(RouteState::Failed(reason)) => ("failed", Some(reason)),
        Some(RouteState::Pending(keys)) => {
            ("pending", Some(format!("waits for {}", keys.join(", "))).filter(|_| !keys.is_empty()))
        }
        _ => ("pending", None),
    };
    (name.into(), detail)
}

/// The first `limit` of `items`, unsorted. It holds no more than twice that many at a time.
fn least<T: Ord + Copy>(items: impl Iterator<Item = T>, limit: Option<usize>) -> Vec<T> {
    let Some(limit) = limit else { return items.collect() };
    let (mut kept, mut bound) = (Vec::new(), None);
    for item in items {
        if bound.is_none_or(|bound| item < bound) {
            kept.push(item);
        }
        if kept.len() > limit.saturating_mul(2) {
            bound = Some(*kept.select_nth_unstable(limit).1);
            kept.truncate(limit);
        }
    }
    if kept.len() > limit {
        kept.select_nth_unstable(limit);
        kept.truncate(limit);
    }
    kept
}

pub(super) async fn collect(handle: &Handle, args: RouteArgs) -> Result<Vec<Route>, Error> {
    let statics = handle.fib(|fib, _| fib.statics().routes.clone()).await?;
    let (learned, mut choices, mut others) = (handle.node(move |node, _| {
        let (table, summaries) = (&node.decision.sets.table, &node.decision.active);
        let mut others: Vec<(Prefix, Arc<Choice>)> =
            statics.iter().map(|route| (route.prefix, static_choice(route).into())).collect();
        others.extend(summaries.iter().map(|summary| {
            (summary.prefix.0, Choice { kind: "summary".into(), ..Choice::default() }.into())
        }));
        let is_known =
            |prefix| table.contains_key(&prefix) || others.iter().any(|(other, _)| *other == prefix);
        let only = args.prefix.map(|text| resolve(&text, is_known)).transpose()?;
        let mut learned: Vec<(Prefix, SetId)> = match only {
            Some(prefix) if !is_known(prefix) => {
                return Err(Error::not_found(format!("there is no route to {prefix}")));
            }
            Some(prefix) => table.get(&prefix).map(|&id| (prefix, id)).into_iter().collect(),
            None => {
                // A summary may take the place of one of them.
                let wanted = args.limit.map(|limit| limit.saturating_add(summaries.len()));
                least(table.iter().map(|(&prefix, &id)| (prefix, id)), wanted)
            }
        };
        if !summaries.is_empty() {
            learned.retain(|&(prefix, _)| node.decision.target(prefix) != Some(Target::Discard));
        }
        others.retain(|(prefix, _)| only.is_none_or(|only| only == *prefix));
        let wanted = node
            .decision
            .sets
            .live()
            .filter(|(id, _)| only.is_none() || learned.first().is_some_and(|it| it.1 == *id));
        let choices: BTreeMap<SetId, Arc<Choice>> =
            wanted.map(|(id, _)| (id, choice(node, id).into())).collect();
        Ok((learned, choices, others))
    }))
    .await?;
    others.extend(learned.into_iter().map(|(prefix, id)| (prefix, choices.entry(id).or_default().clone())));
    others.sort_by_key(|(prefix, _)| *prefix);
    others.truncate(args.limit.unwrap_or(usize::MAX));

    let mut routes = Vec::with_capacity(others.len());
    for slice in others.chunks(SLICE) {
        let asked: Vec<(Prefix, bool)> =
            slice.iter().map(|(prefix, choice)| (*prefix, choice.kind == "static")).collect();
        let states = handle.fib(|fib, _| {
            let state =
                |(prefix, fixed)| if fixed { fib.static_state(prefix) } else { fib.route_state(prefix) };
            asked.into_iter().map(state).collect::<Vec<_>>()
        });
        routes.extend(slice.iter().cloned().zip(states.await?).map(|((prefix, choice), state)| {
            let (state, detail) = match choice.kind.as_str() {
                "local" => ("local".into(), None),
                "learned" if choice.advertisers.is_empty() => {
                    ("unreachable".into(), Some("no advertiser can be reached".into()))
                }
                "learned" if choice.next_hops.is_empty() => {
                    ("unreachable".into(), Some("fewer next hops than its minimum".into()))
                }
                _ => describe(state),
            };
            Route { prefix, state, detail, choice }
        }));
    }
    Ok(routes)
}

/// The routes, each with its state in the kernel
#[utoipa::path(get, path = "/v1/routes", params(RouteArgs), responses((status = 200, body = [Route])))]
pub(super) async fn routes(State(handle): State<Handle>, Args(args): Args<RouteArgs>) -> Reply<Vec<Route>> {
    collect(&handle, args).await.map(Json)
}

/// The routes for the web listener, whose clients must not be able to make it hold a large table.
pub(super) async fn first_routes(handle: State<Handle>, Args(args): Args<RouteArgs>) -> Reply<Vec<Route>> {
    routes(
        handle,
        Args(RouteArgs { limit: Some(args.limit.unwrap_or(usize::MAX).min(MAX_WEB_ROUTES)), ..args }),
    )
    .await
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Explanation {
    #[schema(value_type = String)]
    pub(crate) prefix: Prefix,
    /// The best first.
    pub(crate) candidates: Vec<Advertisement>,
    /// The rule on which the runner-up lost, if there is one.
    pub(crate) decided_by: Option<String>,
    pub(crate) routes: Vec<Route>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Advertisement {
    pub(crate) node: String,
    pub(crate) area: String,
    pub(crate) cost: Option<u64>,
    /// After the import policy.
    pub(crate) attributes: Attributes,
    pub(crate) selected: bool,
    /// Why it is or is not selected.
    pub(crate) verdict: String,
}

fn explain(node: &Node, prefix: Prefix, offers: Vec<Member>) -> Explanation {
    let areas = &node.decision.areas;
    let members = node.decision.sets.of(prefix).map_or(&[][..], |set| &set.identity.members);
    let mut ranked: Vec<Candidate> = selection::candidates(members, areas).collect();
    ranked.sort_by_key(Candidate::rank);
    let entry = |member: &Member, cost, selected, verdict: String| Advertisement {
        node: member.node.to_string(),
        area: areas[member.area].name.to_string(),
        cost,
        attributes: Attributes::clone(&member.attributes),
        selected,
        verdict,
    };
    let judged = ranked.iter().map(|candidate| {
        let rule = candidate.loses_on(&ranked[0]);
        entry(
            candidate.member,
            Some(candidate.cost),
            rule.is_none(),
            rule.map_or("best".into(), |rule| format!("loses on {rule}")),
        )
    });
    let mut candidates: Vec<Advertisement> = judged.collect();
    let cut_off = members.iter().filter(|member| areas[member.area].reach(&member.node).is_none());
    candidates
        .extend(cut_off.map(|member| entry(member, None, false, "its advertiser cannot be reached".into())));
    for offer in offers {
        if offer.node != node.config.node
            && !members.iter().any(|member| (member.area, &member.node) == (offer.area, &offer.node))
        {
            candidates.push(entry(&offer, None, false, "rejected by the import policy".into()));
        }
    }
    let decided_by = ranked.iter().find_map(|candidate| candidate.loses_on(&ranked[0])).map(str::to_owned);
    Explanation { prefix, candidates, decided_by, routes: Vec::new() }
}

/// The candidates for a prefix, and the rule that chose among them
#[utoipa::path(get, path = "/v1/routes/why", params(RouteArgs), responses((status = 200, body = Explanation)))]
pub(super) async fn why(State(handle): State<Handle>, Args(args): Args<RouteArgs>) -> Reply<Explanation> {
    let text = args.prefix.ok_or_else(|| Error::invalid("give a `prefix`"))?;
    let routes =
        collect(&handle, RouteArgs { prefix: Some(text.clone()), limit: None }).await.unwrap_or_default();
    let prefix = routes.first().map_or_else(|| resolve(&text, |_| false), |route| Ok(route.prefix))?;
    let offers = handle.node(move |node, _| Ok(node.decision.advertisements(prefix))).await?();
    let explanation = handle.node(move |node, _| Ok(explain(node, prefix, offers))).await?;
    if routes.is_empty() && explanation.candidates.is_empty() {
        return Err(Error::not_found(format!("no node in this node's areas advertises {prefix}")));
    }
    Ok(Json(Explanation { routes, ..explanation }))
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Label {
    pub(crate) label: u32,
    /// The node whose SID it is. Null for an adjacency's label.
    pub(crate) node: Option<String>,
    pub(crate) state: String,
    pub(crate) detail: Option<String>,
    /// None if the packet is for this node.
    pub(crate) next_hops: Vec<LabelHop>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct LabelHop {
    #[serde(flatten)]
    pub(crate) hop: NextHop,
    /// The outgoing label. Null pops.
    pub(crate) swap: Option<u32>,
}

/// The MPLS routes of segment routing
#[utoipa::path(get, path = "/v1/labels", responses((status = 200, body = [Label])))]
pub(super) async fn labels(State(handle): State<Handle>) -> Reply<Vec<Label>> {
    let mut labels: Vec<Label> = (handle.node(|node, _| {
        let Some(segments) = &node.segments else { return Ok(Vec::new()) };
        let owners = segments.allocator.owners();
        let describe = |(&label, route): (&u32, &LabelRoute)| {
            let hops = if let LabelRoute::Forward(hops) = route { &hops[..] } else { &[] };
            let hops = hops
                .iter()
                .map(|hop| LabelHop { hop: next_hop(node, hop.ifindex, hop.gateway, 1), swap: hop.swap });
            let owner = owners.get(&label).map(ToString::to_string);
            Label { label, node: owner, state: String::new(), detail: None, next_hops: hops.collect() }
        };
        Ok(segments.routes.iter().map(describe).collect())
    }))
    .await?;
    let checked = handle.fib(move |fib, _| {
        labels
            .iter_mut()
            .for_each(|label| (label.state, label.detail) = self::describe(fib.label_state(label.label)));
        labels
    });
    checked.await.map(Json)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_limit_keeps_the_least_whatever_the_order() {
        for limit in [0, 1, 7, 60, 101, usize::MAX] {
            let mut kept = super::least((0..101).map(|number| number * 37 % 101), Some(limit));
            kept.sort_unstable();
            assert_eq!(kept, Vec::from_iter(0..limit.min(101)));
        }
    }
}
