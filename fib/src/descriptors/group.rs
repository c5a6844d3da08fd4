//! Nexthop groups, and objects of ours that nothing claims.

use std::io;

use weft_proto::Map;

use super::{
    Effects, Ids, Key, Linux, NextHops, ObjectId, Op, South, Value, groups_by_id,
    nexthop::{claims, write_objects},
};
use crate::{
    NextHop,
    kernel::NexthopKind,
    scheduler::{Descriptor, Found},
};

pub(super) struct Groups;

fn member_key(hop: &NextHop) -> Key {
    Key::Nexthop(hop.ifindex, hop.gateway)
}

impl Descriptor<Linux> for Groups {
    fn name(&self) -> &'static str {
        "group"
    }

    fn dependencies(&self, value: &Value) -> Vec<Key> {
        let Value::Group(hops) = value else { return Vec::new() };
        hops.iter().map(member_key).collect()
    }

    fn apply(&self, south: &mut South, ids: &Ids, operations: &[Op<'_>]) -> Effects {
        write_objects(south, ids, operations, |operation| {
            let Value::Group(hops) = operation.value? else { return None };
            let members = hops.iter().map(|hop| Some((ids.get(&member_key(hop))?.0, hop.weight.into())));
            members.collect::<Option<_>>().map(NexthopKind::Group)
        })
    }

    fn retrieve(&self, south: &mut South, ids: &Ids, found: &mut Found<'_, Linux>) -> io::Result<()> {
        let objects = south.objects.read(&mut south.kernel)?;
        let neighbors: Map<u32, Key> = claims(&objects, ids).into_iter().collect();
        let groups = groups_by_id(ids);
        let member = |&(id, weight): &(u32, u16)| match *neighbors.get(&id)? {
            Key::Nexthop(ifindex, gateway) => {
                Some(NextHop { ifindex, gateway, weight: weight.try_into().ok()? })
            }
            _ => None,
        };
        for object in objects.iter().filter(|object| !neighbors.contains_key(&object.id)) {
            let (group, hops) = match &object.kind {
                NexthopKind::Group(members) => (groups.get(&object.id), members.iter().map(member).collect()),
                _ => (None, None),
            };
            let value = hops.map_or(Value::Unknown, |mut hops: NextHops| {
                hops.sort_unstable();
                Value::Group(hops)
            });
            found(
                group.map_or(Key::Orphan(object.id), |&group| Key::Group(group)),
                value,
                Some(ObjectId(object.id)),
            );
        }
        Ok(())
    }
}
