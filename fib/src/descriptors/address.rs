//! Interface addresses. Ours carry our protocol number; all others are obtained, and so never deleted.

use std::{io, sync::Arc};

use super::{Effects, Ids, Key, Linux, Op, South, Value, mismatch, verb};
use crate::{
    StaticAddress,
    kernel::{Address, Request},
    scheduler::{Descriptor, Found, Origin},
};

pub(super) struct Addresses;

impl Descriptor<Linux> for Addresses {
    fn name(&self) -> &'static str {
        "address"
    }

    fn origin(&self, value: &Value) -> Origin {
        if matches!(value, Value::Address { ours: true, .. }) {
            Origin::Northbound
        } else {
            Origin::Southbound
        }
    }

    fn dependencies(&self, value: &Value) -> Vec<Key> {
        let Value::Address { interface, .. } = value else { return Vec::new() };
        vec![Key::Name(interface.clone())]
    }

    fn apply(&self, south: &mut South, _: &Ids, operations: &[Op<'_>]) -> Effects {
        let locate = |operation: &Op<'_>| match operation.key {
            Key::Address(it) => Some((south.links.index_of(&it.interface).unwrap_or(0), it.address)),
            _ => None,
        };
        let located: Vec<_> = operations.iter().map(locate).collect();
        south.aftermath.wrote_address = true;
        south.send(operations, |known, at, operation| {
            let (ifindex, address) = located[at].ok_or_else(mismatch)?;
            let address =
                Address { ifindex, address, peer: None, protocol: known.config.protocol, tentative: false };
            Ok(Request::Address(verb(operation), address))
        })
    }

    fn retrieve(&self, south: &mut South, _: &Ids, found: &mut Found<'_, Linux>) -> io::Result<()> {
        south.links.read(&mut south.kernel)?;
        for address in south.links.addresses() {
            let Some(interface) = south.links.get(address.ifindex) else { continue };
            let key = StaticAddress { interface: interface.name.to_string(), address: address.address };
            let ours = address.protocol == south.config.protocol && south.config.serves(interface.vrf);
            found(
                Key::Address(Arc::new(key)),
                Value::Address { interface: interface.name.clone(), ours },
                None,
            );
        }
        Ok(())
    }
}
