//! MPLS routes.

use std::{io, sync::Arc};

use super::{Effects, Ids, Key, Linux, Op, South, Value, blocked_by, mismatch, verb};
use crate::{
    LabelRoute,
    kernel::{Label, Request},
    scheduler::{Descriptor, Found, Origin},
};

/// The largest label that 20 bits hold, which is also the largest size of the kernel's table.
const LARGEST: u32 = (1 << 20) - 1;

pub(super) struct Labels;

impl Descriptor<Linux> for Labels {
    fn name(&self) -> &'static str {
        "label"
    }

    fn origin(&self, value: &Value) -> Origin {
        if *value == Value::Present { Origin::Southbound } else { Origin::Northbound }
    }

    fn dependencies(&self, value: &Value) -> Vec<Key> {
        match value {
            Value::Label(LabelRoute::Forward(hops)) => {
                hops.iter().map(|hop| Key::Carrier(hop.ifindex)).chain([Key::Mpls]).collect()
            }
            _ => vec![Key::Mpls],
        }
    }

    fn apply(&self, south: &mut South, _: &Ids, operations: &[Op<'_>]) -> Effects {
        let room = make_room(south, operations);
        south.send(operations, |known, _, operation| {
            let Key::Label(label) = *operation.key else { return Err(mismatch()) };
            // The kernel would delete or replace the other program's route as readily as ours.
            if let Some(protocol) = known.rivals.get(operation.key) {
                return Err(blocked_by(protocol));
            }
            let route = match operation.value {
                Some(Value::Label(route)) => Some(route.clone()),
                _ => None,
            };
            let swaps_too_large =
                matches!(&route, Some(LabelRoute::Forward(hops)) if hops.iter().any(|hop| hop.swap > Some(LARGEST)));
            match &room {
                _ if label > LARGEST || swaps_too_large => Err("a label has only 20 bits".into()),
                Err((limit, reason)) if label >= *limit => Err(reason.clone()),
                _ => Ok(Request::Label(verb(operation), Label { label, protocol: known.config.protocol, route })),
            }
        })
    }

    fn retrieve(&self, south: &mut South, _: &Ids, found: &mut Found<'_, Linux>) -> io::Result<()> {
        // The label table belongs to no VRF.
        let labels = if south.config.vrf.is_none() { south.kernel.labels()? } else { Vec::new() };
        if south.config.mpls && south.kernel.label_limit().is_some() {
            found(Key::Mpls, Value::Present, None);
        }
        south.rivals.forget_labels();
        for Label { label, protocol, route } in labels {
            if protocol == south.config.protocol {
                found(Key::Label(label), route.map_or(Value::Unknown, Value::Label), None);
            } else {
                south.rivals.insert(Key::Label(label), protocol);
            }
        }
        Ok(())
    }
}

/// Grows the kernel's label table to hold the new labels, or returns its size and why it stays so.
fn make_room(south: &mut South, operations: &[Op<'_>]) -> Result<(), (u32, Arc<str>)> {
    let new = operations.iter().filter_map(|operation| match *operation.key {
        Key::Label(label) if operation.previous.is_none() && label < LARGEST => Some(label),
        _ => None,
    });
    let Some(highest) = new.max() else { return Ok(()) };
    let Some(limit) = south.kernel.label_limit().filter(|&limit| limit <= highest) else { return Ok(()) };
    let wanted = (highest + 1).next_power_of_two().min(LARGEST);
    (south.kernel.set_label_limit(wanted)).map_err(|error| {
        (limit, format!("cannot raise net.mpls.platform_labels to {wanted}: {error}").into())
    })
}
