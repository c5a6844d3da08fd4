//! The descriptors that join the scheduler to the kernel, and what they know in common.
//!
//! A route depends on its group, a group on its nexthops, and a nexthop on its interface's carrier.

mod address;
mod group;
mod interface;
mod key;
mod label;
mod links;
mod nexthop;
mod objects;
mod rivals;
mod route;
mod value;

use std::{fmt, mem, sync::Arc};

pub(crate) use key::Key;
pub(crate) use links::Links;
use objects::Objects;
use rivals::Rivals;
pub(crate) use route::{Claim, groups_by_id};
pub(crate) use value::{NextHops, Path, Value};
use weft_proto::Map;

use crate::{
    FibConfig, GroupKey, Kernel, Writes,
    kernel::{Refusal, Request, Route, Verb},
    scheduler::{Descriptor, Effect, MetadataMap, Operation, Schema},
};

pub(crate) const INTERFACE: usize = 0;
pub(crate) const ADDRESS: usize = 1;
pub(crate) const NEXTHOP: usize = 2;
pub(crate) const GROUP: usize = 3;
pub(crate) const LABEL: usize = 4;
/// Last, so that everything else overtakes a long write of routes.
pub(crate) const ROUTE: usize = 5;

pub(crate) fn all() -> Vec<Arc<dyn Descriptor<Linux>>> {
    vec![
        Arc::new(interface::Interfaces),
        Arc::new(address::Addresses),
        Arc::new(nexthop::Nexthops),
        Arc::new(group::Groups),
        Arc::new(label::Labels),
        Arc::new(route::Routes),
    ]
}

/// The schema of a Linux kernel's routing state.
pub(crate) struct Linux;

impl Schema for Linux {
    type Key = Key;
    type Value = Value;
    type Metadata = ObjectId;
    type Southbound = Southbound<dyn Kernel>;

    fn descriptor(key: &Key) -> usize {
        match key {
            Key::Interface(_) | Key::Carrier(_) | Key::Name(_) | Key::Up(_) => INTERFACE,
            Key::Address(_) => ADDRESS,
            Key::Nexthop(..) => NEXTHOP,
            Key::Group(_) | Key::Orphan(_) => GROUP,
            Key::Mpls | Key::Label(_) => LABEL,
            Key::Route(_) | Key::Static(_) | Key::Leftover(_) => ROUTE,
        }
    }

    fn heap_bytes(value: &Value) -> usize {
        value.heap_bytes()
    }
}

/// The kernel's id of a nexthop object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ObjectId(pub(crate) u32);

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "id {}", self.0)
    }
}

pub(crate) type South = Southbound<dyn Kernel>;
type Ids = MetadataMap<Linux>;
type Op<'a> = Operation<'a, Linux>;
type Effects = Vec<(usize, Effect<ObjectId>)>;

/// What our writes have shown or caused, of which no notification tells.
#[derive(Clone, Copy, Default)]
pub(crate) struct Aftermath {
    /// A creation found its place taken by something that we did not know of.
    pub(crate) collided: bool,
    pub(crate) wrote_address: bool,
}

/// The kernel, and what was last read from it that is no value of ours.
pub(crate) struct Southbound<K: ?Sized> {
    config: FibConfig,
    links: Links,
    objects: Objects,
    rivals: Rivals,
    /// Routes with our protocol number in other tables, which we leave alone.
    in_other_tables: usize,
    /// Whether a dump of routes may yield to an update.
    patient: bool,
    aftermath: Aftermath,
    writes: Writes,
    kernel: K,
}

impl<K> Southbound<K> {
    pub(crate) fn new(config: FibConfig, kernel: K) -> Self {
        Self {
            objects: Objects::new(config.protocol),
            config,
            links: Links::default(),
            rivals: Rivals::default(),
            in_other_tables: 0,
            patient: false,
            aftermath: Aftermath::default(),
            writes: Writes::default(),
            kernel,
        }
    }
}

impl<K: ?Sized> Southbound<K> {
    pub(crate) fn config(&self) -> &FibConfig {
        &self.config
    }

    pub(crate) fn links(&self) -> &Links {
        &self.links
    }

    pub(crate) fn objects(&self) -> &Objects {
        &self.objects
    }

    pub(crate) fn rivals(&self) -> &Rivals {
        &self.rivals
    }

    pub(crate) fn rivals_mut(&mut self) -> &mut Rivals {
        &mut self.rivals
    }

    pub(crate) fn routes_in_other_tables(&self) -> usize {
        self.in_other_tables
    }

    pub(crate) fn set_patient(&mut self, patient: bool) {
        self.patient = patient;
    }

    pub(crate) fn take_aftermath(&mut self) -> Aftermath {
        mem::take(&mut self.aftermath)
    }

    pub(crate) fn writes(&self) -> Writes {
        self.writes
    }

    pub(crate) fn kernel(&self) -> &K {
        &self.kernel
    }

    pub(crate) fn kernel_mut(&mut self) -> &mut K {
        &mut self.kernel
    }

    pub(crate) fn classify(&self, route: &Route, groups: &Map<u32, GroupKey>) -> Claim {
        route::classify(route, &self.config, &self.objects, &self.links, groups)
    }
}

impl South {
    /// Sends the request that `request` makes of each operation, in one batch. An operation for
    /// which it returns an error fails with that reason, unsent.
    fn send(
        &mut self,
        operations: &[Op<'_>],
        mut request: impl FnMut(&Known<'_>, usize, &Op<'_>) -> Result<Request, Arc<str>>,
    ) -> Effects {
        let known = Known { config: &self.config, rivals: &self.rivals };
        let (mut effects, mut sent) = (Effects::new(), Vec::with_capacity(operations.len()));
        let mut requests = operations.iter().enumerate().filter_map(|(at, operation)| {
            let request = request(&known, at, operation);
            let request = request.map_err(|reason| effects.push((at, Effect::Failed(reason)))).ok()?;
            sent.push(at as u32);
            self.writes.count(&request);
            Some(request)
        });
        for (position, Refusal { errno, reason }) in self.kernel.write(&mut requests) {
            let at = sent[position] as usize;
            let already_gone =
                matches!(errno, libc::ESRCH | libc::ENOENT | libc::EADDRNOTAVAIL | libc::ENODEV);
            if !(already_gone && operations[at].value.is_none()) {
                self.writes.refused += 1;
                self.aftermath.collided |= errno == libc::EEXIST;
                effects.push((at, Effect::Failed(reason)));
            }
        }
        effects
    }
}

/// What a request may look at while the kernel is busy with the batch.
struct Known<'a> {
    config: &'a FibConfig,
    rivals: &'a Rivals,
}

fn verb(operation: &Op<'_>) -> Verb {
    match (operation.previous, operation.value) {
        (None, _) => Verb::Create,
        (_, None) => Verb::Delete,
        _ => Verb::Replace,
    }
}

fn blocked_by(protocol: u8) -> Arc<str> {
    format!("a route of protocol {protocol} is in its place").into()
}

/// The reason for an operation whose key and value do not belong together.
fn mismatch() -> Arc<str> {
    "Weft cannot write such a value".into()
}
