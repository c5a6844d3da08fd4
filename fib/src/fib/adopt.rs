//! Taking over the nexthop groups that an earlier run has left in the kernel.

use std::{cmp::Reverse, io};

use weft_proto::{Map, Set};

use super::computed::Rib;
use crate::{
    GroupKey,
    descriptors::{GROUP, Key, Linux, NEXTHOP, ObjectId, South, Value},
    kernel::Via,
    scheduler::Scheduler,
};

/// Group keys do not outlive a run, so each key gets the kernel group that most of its routes
/// already use, or else one with the same hops.
pub(super) fn match_groups(rib: &Rib, south: &mut South, scheduler: &mut Scheduler<Linux>) -> io::Result<()> {
    if !rib.uses_objects() || !south.objects().any_ours() {
        return Ok(());
    }
    // First, because a group's members are named by their keys.
    scheduler.refresh(south, NEXTHOP, |_| true)?;
    let (mut groups, mut unclaimed) = (Set::default(), Vec::new());
    scheduler.survey(south, GROUP, &mut |_, value, id| {
        if let (Value::Group(_), Some(ObjectId(id))) = (&value, id) {
            groups.insert(id);
            unclaimed.push((id, value));
        }
    })?;

    let mut matched = Set::default();
    for ((group, id), _) in count_votes(south, scheduler)? {
        if rib.has_group(group) && !matched.contains(&group) && groups.remove(&id) {
            matched.insert(group);
            bind(group, id, scheduler);
        }
    }
    let mut by_hops: Map<Value, Vec<u32>> = Map::default();
    for (id, value) in unclaimed.into_iter().filter(|(id, _)| groups.contains(id)) {
        by_hops.entry(value).or_default().push(id);
    }
    for group in rib.groups().filter(|group| !matched.contains(group)) {
        if let Some(id) = scheduler.desired(&Key::Group(group)).and_then(|hops| by_hops.get_mut(hops)?.pop())
        {
            bind(group, id, scheduler);
        }
    }
    Ok(())
}

/// How many routes of each group use each kernel object, most first.
fn count_votes(south: &mut South, scheduler: &Scheduler<Linux>) -> io::Result<Vec<((GroupKey, u32), usize)>> {
    let (mut votes, protocol) = (Map::<_, usize>::default(), south.config().protocol);
    south.kernel_mut().routes(false, &mut |route| {
        if let Via::Object(id) = route.via
            && route.protocol == protocol
            && let Some((group, _)) =
                scheduler.desired(&Key::Route(route.prefix)).and_then(Value::group_and_family)
        {
            *votes.entry((group, id)).or_default() += 1;
        }
    })?;
    let mut votes: Vec<_> = votes.into_iter().collect();
    votes.sort_unstable_by_key(|&(pair, count)| (Reverse(count), pair));
    Ok(votes)
}

/// The next reading of the groups fills in the members.
fn bind(group: GroupKey, id: u32, scheduler: &mut Scheduler<Linux>) {
    scheduler.observe(Key::Group(group), Some(Value::Unknown), Some(ObjectId(id)));
}
