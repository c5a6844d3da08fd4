//! Nexthop objects that name one neighbour.

use std::io;

use weft_proto::{Map, Set};

use super::{Effects, Ids, Key, Linux, Member, ObjectId, Op, South, Value, mismatch, verb};
use crate::{
    GroupKey,
    kernel::{Nexthop, NexthopKind, Request},
    scheduler::{Descriptor, Effect, Found},
};

pub(super) struct Nexthops;

impl Descriptor<Linux> for Nexthops {
    fn name(&self) -> &'static str {
        "nexthop"
    }

    fn dependencies(&self, value: &Value) -> Vec<Key> {
        let Value::Nexthop { ifindex } = value else { return Vec::new() };
        vec![Key::Carrier(*ifindex)]
    }

    fn apply(&self, south: &mut South, ids: &Ids, operations: &[Op<'_>]) -> Effects {
        write_objects(south, ids, operations, |operation| kind_of(operation.key))
    }

    fn retrieve(&self, south: &mut South, ids: &Ids, found: &mut Found<'_, Linux>) -> io::Result<()> {
        for (id, key) in claims(&south.objects.read(&mut south.kernel)?, ids) {
            if let Some(Member { ifindex, .. }) = key.as_member() {
                found(key, Value::Nexthop { ifindex }, Some(ObjectId(id)));
            }
        }
        Ok(())
    }
}

fn kind_of(key: &Key) -> Option<NexthopKind> {
    let Member { ifindex, gateway, labels, .. } = key.as_member()?;
    Some(if labels.is_empty() {
        NexthopKind::Gateway(ifindex, gateway)
    } else {
        NexthopKind::Labelled(ifindex, gateway, labels)
    })
}

/// The key of an object that stands for a neighbour, if it is to have this `owner`.
pub(crate) fn key_of(kind: &NexthopKind, owner: Option<GroupKey>) -> Option<Key> {
    match kind {
        NexthopKind::Gateway(ifindex, gateway) => Some(Key::member(*ifindex, *gateway, &[], owner)),
        NexthopKind::Labelled(ifindex, gateway, labels) => {
            Some(Key::member(*ifindex, *gateway, labels, owner))
        }
        _ => None,
    }
}

/// The id and key of each object that stands for a neighbour. Of several for the same one, that
/// which is already in use keeps the key.
pub(super) fn claims(objects: &[Nexthop], ids: &Ids) -> Vec<(u32, Key)> {
    let owned = ids
        .iter()
        .filter_map(|(key, id)| if let Key::Member(it) = key { Some((id.0, it.owner?)) } else { None });
    let owners: Map<u32, GroupKey> = owned.collect();
    let keyed = objects.iter().filter_map(|it| Some((it.id, key_of(&it.kind, owners.get(&it.id).copied())?)));
    let (mut claims, mut taken): (Vec<_>, _) = (keyed.collect(), Set::default());
    claims.sort_by_key(|(id, key)| ids.get(key) != Some(&ObjectId(*id)));
    claims.retain(|(_, key)| taken.insert(key.clone()));
    claims
}

/// Writes nexthops or groups, with a fresh id for each that is created.
pub(super) fn write_objects(
    south: &mut South,
    ids: &Ids,
    operations: &[Op<'_>],
    kind: impl Fn(&Op<'_>) -> Option<NexthopKind>,
) -> Effects {
    let mut chosen: Vec<_> = (operations.iter())
        .map(|operation| match operation.previous {
            None => Some(south.objects.allocate(&mut south.kernel)),
            Some(_) => ids.get(operation.key).map(|id| id.0),
        })
        .collect();
    // Should a creation collide, the next reading asks whose object has the id.
    for &id in chosen.iter().flatten() {
        south.objects.expect(id);
    }
    let mut effects = south.send(operations, |known, at, operation| {
        let kind = if operation.value.is_some() { kind(operation) } else { Some(NexthopKind::Other) };
        let (id, kind) = chosen[at].zip(kind).ok_or_else(mismatch)?;
        Ok(Request::Nexthop(verb(operation), Nexthop { id, protocol: known.config.protocol, kind }))
    });
    for &(failed, _) in &effects {
        chosen[failed] = None;
    }
    for (at, id) in chosen.into_iter().enumerate().filter_map(|(at, id)| Some((at, id?))) {
        if operations[at].value.is_none() {
            south.objects.deleted(id);
        } else {
            effects.push((at, Effect::Assigned(ObjectId(id))));
        }
    }
    effects
}
