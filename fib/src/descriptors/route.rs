//! IP routes: computed ones, static ones, and those left by a run with other settings.

use std::{collections::BTreeMap, io, net::IpAddr, sync::Arc};

use weft_proto::{Map, Set};

use super::{
    Effects, GroupId, Ids, Key, Links, Linux, NextHops, Objects, Op, Path, South, Value, blocked_by,
    mismatch, verb,
};
use crate::{
    FibConfig, NextHop,
    kernel::{Hop, Request, Route, Verb, Via},
    scheduler::{Descriptor, Effect, Found, Operation},
};

pub(super) struct Routes;

impl Descriptor<Linux> for Routes {
    fn name(&self) -> &'static str {
        "route"
    }

    fn dependencies(&self, value: &Value) -> Vec<Key> {
        match value {
            Value::Route { path: Path::Group(group) | Path::Shared(_, group), .. } => {
                vec![Key::Group(*group)]
            }
            Value::Route { path: Path::Inline(_, hops), .. } => {
                hops.iter().map(|it| Key::Carrier(it.ifindex)).collect()
            }
            Value::Static { interface, through, tracked, .. } => {
                let name = interface.clone().or_else(|| Some(through.as_ref()?.interface.as_str().into()));
                [name.map(Key::Up), through.clone().map(Key::Address), tracked.clone().map(Key::Gateway)]
                    .into_iter()
                    .flatten()
                    .collect()
            }
            _ => Vec::new(),
        }
    }

    fn equivalent(&self, desired: &Value, actual: &Value) -> bool {
        match (desired, actual) {
            (
                Value::Route { source, path: Path::Inline(_, hops), .. },
                Value::Route { source: actual_source, path: Path::Inline(_, actual_hops), .. },
            ) => source == actual_source && hops == actual_hops,
            (
                Value::Route { source, path, .. },
                Value::Route { source: actual_source, path: actual_path, .. },
            ) => source == actual_source && path.object().is_some_and(|id| actual_path.object() == Some(id)),
            // The kernel fills in the interface of a route that names only its gateway.
            (
                Value::Static { via, interface, .. },
                Value::Static { via: actual_via, interface: actual_interface, .. },
            ) => via == actual_via && (interface.is_none() || interface == actual_interface),
            _ => false,
        }
    }

    fn apply(&self, south: &mut South, ids: &Ids, operations: &[Op<'_>]) -> Effects {
        let statics = operations.iter().any(|operation| matches!(operation.key, Key::Static(_)));
        let interfaces = south.links.interfaces().filter(|_| statics);
        let indices: Map<Arc<str>, u32> = interfaces.map(|it| (it.name.clone(), it.index)).collect();
        for operation in operations.iter().filter(|operation| operation.previous.is_none()) {
            // A rival that goes with its link does so unannounced.
            if south.rivals.get(operation.key).is_some() && !south.is_taken(operation.key) {
                south.rivals.remove(operation.key);
            }
        }
        let recreated = delete_presumed(south, ids, &indices, operations);
        let mut yielded = BTreeMap::new();
        let (mut effects, collisions) = south.submit(operations, |known, at, operation| {
            let route = |value| build(known.config, ids, &indices, operation.key, value).ok_or_else(mismatch);
            let rival = known.rivals.get(operation.key);
            match (operation.previous, operation.value, rival) {
                (_, Some(value), None) if recreated.contains(&at) => {
                    Ok(Request::Route(Verb::Create, route(value)?))
                }
                (_, Some(value), None) => Ok(Request::Route(verb(operation), route(value)?)),
                (None, _, rival) => Err(rival.map_or_else(mismatch, blocked_by)),
                // A replace takes the first route with this prefix and metric, whoever owns it. So beside
                // a rival, ours can only be deleted.
                (Some(previous), value, _) => {
                    yielded.extend(value.and(rival).map(|protocol| (at, protocol)));
                    let mut route = route(previous)?;
                    // IPv6 merges a rival into our multipath route, and deletes all hops unless told which.
                    if !(rival.is_some() && route.prefix.is_ipv6() && matches!(route.via, Via::Hops(_))) {
                        route.via = Via::Other;
                    }
                    Ok(Request::Route(Verb::Delete, Route { source: None, ..route }))
                }
            }
        });
        for (at, reason) in collisions {
            let Operation { key, value, .. } = operations[at];
            let wanted = value.and_then(|value| build(&south.config, ids, &indices, key, value));
            if let Err(reason) = wanted.map_or(Err(reason), |wanted| resolve_collision(south, key, wanted)) {
                south.writes.refused += 1;
                effects.push((at, Effect::Failed(reason)));
            }
        }
        for (_, effect) in effects.iter_mut().filter(|(at, _)| recreated.contains(at)) {
            if let Effect::Failed(reason) = effect {
                *effect = Effect::Lost(reason.clone());
            }
        }
        effects.retain(|(at, _)| !yielded.contains_key(at));
        effects.extend(yielded.into_iter().map(|(at, protocol)| (at, Effect::Lost(blocked_by(protocol)))));
        effects
    }

    fn retrieve(&self, south: &mut South, ids: &Ids, found: &mut Found<'_, Linux>) -> io::Result<()> {
        south.read_routes(false, ids, |_, key, value| found(key, value, None)).map(drop)
    }
}

/// A replace would take a rival that was mistaken for ours, whereas a deletion names our protocol. So an update
/// of a route that is only presumed to be ours deletes it first. Returns the positions of such updates.
fn delete_presumed(
    south: &mut South,
    ids: &Ids,
    indices: &Map<Arc<str>, u32>,
    operations: &[Op<'_>],
) -> Set<usize> {
    let mut deleted = Set::default();
    for (at, operation) in operations.iter().enumerate() {
        if south.rivals.end_presumption(operation.key)
            && south.rivals.get(operation.key).is_none()
            && let (Some(previous), Some(_)) = (operation.previous, operation.value)
            && let Some(route) = build(&south.config, ids, indices, operation.key, previous)
        {
            // If it was not ours, the creation that follows collides again.
            let _ = south
                .send_one(Request::Route(Verb::Delete, Route { source: None, via: Via::Other, ..route }));
            deleted.insert(at);
        }
    }
    deleted
}

/// The place of `wanted` is taken, and by no rival that we know of. Most likely a dump has left out our own route.
fn resolve_collision(south: &mut South, key: &Key, wanted: Route) -> Result<(), Arc<str>> {
    match south.look_up(key) {
        Some(found) if found.protocol != wanted.protocol => {
            south.rivals.insert(key.clone(), found.protocol);
            Err(blocked_by(found.protocol))
        }
        Some(found) if found == wanted => Ok(()),
        Some(_) => south.send_one(Request::Route(Verb::Replace, wanted)).map_err(|refusal| refusal.reason),
        None => {
            // Left on the last run's group, it would miss each reroute, and go when that group does.
            if wanted.shares_cache() && south.kernel.swap_own(&wanted) {
                south.writes.routes += 2;
            }
            south.rivals.presume_ours(key.clone());
            Ok(())
        }
    }
}

fn build(
    config: &FibConfig,
    ids: &Ids,
    indices: &Map<Arc<str>, u32>,
    key: &Key,
    value: &Value,
) -> Option<Route> {
    let (prefix, table, metric) = match (key, value) {
        (Key::Route(prefix), _) => (*prefix, config.table, config.metric),
        (Key::Static(prefix), _) => (*prefix, config.table, config.static_metric()),
        (Key::Leftover(prefix), Value::Leftover { table, metric }) => (*prefix, *table, *metric),
        _ => return None,
    };
    let inline = |hop: &NextHop| Hop {
        ifindex: hop.ifindex,
        gateway: Some(hop.gateway.into()),
        weight: hop.weight.into(),
    };
    let via = match value {
        Value::Route { path: Path::Group(group) | Path::Shared(_, group), .. } => {
            Via::Object(ids.get(&Key::Group(*group)).map_or(0, |id| id.0))
        }
        Value::Route { path: Path::Inline(_, hops), .. } => Via::Hops(hops.iter().map(inline).collect()),
        Value::Route { path: Path::Discard, .. } | Value::Blackhole => Via::Blackhole,
        Value::Static { via, interface, .. } => {
            let ifindex = interface.as_ref().and_then(|name| indices.get(name)).copied().unwrap_or(0);
            Via::Hops([Hop { ifindex, gateway: *via, weight: 1 }].into_iter().collect())
        }
        _ => Via::Other,
    };
    let source = if let Value::Route { source, .. } = value { *source } else { None };
    Some(Route { prefix, table, metric, protocol: config.protocol, source, via })
}

/// What a kernel route is to us.
pub(crate) enum Claim {
    Ours(Key, Value),
    /// Another program's, in the place of this key.
    Rival(Key),
    Unrelated,
}

pub(crate) fn groups_by_id(ids: &Ids) -> Map<u32, GroupId> {
    ids.iter()
        .filter_map(|(key, id)| if let Key::Group(group) = key { Some((id.0, *group)) } else { None })
        .collect()
}

pub(super) fn classify(
    route: &Route,
    config: &FibConfig,
    objects: &Objects,
    links: &Links,
    groups: &Map<u32, GroupId>,
) -> Claim {
    let (ours, our_table) = (route.protocol == config.protocol, route.table == config.table);
    let computed = our_table && route.metric == config.metric;
    let fixed = our_table && route.metric == config.static_metric();
    let object = if let Via::Object(id) = route.via { Some(id) } else { None };
    // In another table, only the use of one of our groups shows that a route was ours.
    let left_over = || our_table || object.is_some_and(|id| objects.owner(id) == Some(config.protocol));
    match ours {
        false if computed => Claim::Rival(Key::Route(route.prefix)),
        false if fixed => Claim::Rival(Key::Static(route.prefix)),
        true if computed => {
            Claim::Ours(Key::Route(route.prefix), computed_value(route, groups).unwrap_or(Value::Unknown))
        }
        true if fixed && object.is_none() => {
            Claim::Ours(Key::Static(route.prefix), static_value(route, links).unwrap_or(Value::Unknown))
        }
        true if left_over() => Claim::Ours(
            Key::Leftover(route.prefix),
            Value::Leftover { table: route.table, metric: route.metric },
        ),
        _ => Claim::Unrelated,
    }
}

fn computed_value(route: &Route, groups: &Map<u32, GroupId>) -> Option<Value> {
    let next_hop = |hop: &Hop| match hop.gateway? {
        IpAddr::V6(gateway) => {
            Some(NextHop { ifindex: hop.ifindex, gateway, weight: hop.weight.try_into().ok()? })
        }
        IpAddr::V4(_) => None,
    };
    let path = match &route.via {
        Via::Object(id) => Path::Group(*groups.get(id)?),
        Via::Hops(hops) => Path::Inline(None, hops.iter().map(next_hop).collect::<Option<NextHops>>()?),
        Via::Blackhole => Path::Discard,
        Via::Other => return None,
    };
    Some(Value::Route { ipv6: route.prefix.is_ipv6(), source: route.source, path })
}

fn static_value(route: &Route, links: &Links) -> Option<Value> {
    match &route.via {
        Via::Blackhole => Some(Value::Blackhole),
        Via::Hops(hops) if hops.len() == 1 && route.source.is_none() => {
            // An interface that no static route names may be unknown.
            let interface = links.get(hops[0].ifindex).map(|it| it.name.clone());
            Some(Value::Static { via: hops[0].gateway, interface, through: None, tracked: None })
        }
        _ => None,
    }
}
