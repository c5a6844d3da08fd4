//! Interfaces and tracked gateways, which are only ever obtained.

use std::io;

use super::{Effects, Ids, Key, Linux, Op, South, Value, mismatch};
use crate::scheduler::{Descriptor, Found, Origin};

pub(super) struct Interfaces;

impl Descriptor<Linux> for Interfaces {
    fn name(&self) -> &'static str {
        "interface"
    }

    fn origin(&self, _: &Value) -> Origin {
        Origin::Southbound
    }

    fn derived(&self, _: &Key, value: &Value) -> Vec<(Key, Value)> {
        let Value::Interface(interface) = value else { return Vec::new() };
        let mut keys = vec![Key::Name(interface.name.clone())];
        if interface.usable {
            keys.extend([Key::Carrier(interface.index), Key::Up(interface.name.clone())]);
        }
        keys.into_iter().map(|key| (key, Value::Present)).collect()
    }

    fn apply(&self, south: &mut South, _: &Ids, operations: &[Op<'_>]) -> Effects {
        south.send(operations, |_, _, _| Err(mismatch()))
    }

    fn retrieve(&self, south: &mut South, _: &Ids, found: &mut Found<'_, Linux>) -> io::Result<()> {
        south.links.read(&mut south.kernel)?;
        for interface in south.links.interfaces() {
            found(Key::Interface(interface.index), Value::Interface(interface.clone()), None);
        }
        for gateway in south.links.gateways_that_forward() {
            found(Key::Gateway(gateway.clone()), Value::Present, None);
        }
        Ok(())
    }
}
