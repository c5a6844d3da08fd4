//! The descriptors that join the scheduler to the kernel, and what they know in common.
//!
//! A route depends on its group, a group on its nexthops, and a nexthop on its interface's carrier.

mod address;
mod group;
mod interface;
mod key;
mod label;
mod nexthop;
mod route;
mod value;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, io,
    sync::Arc,
};

pub(crate) use key::Key;
pub(crate) use route::{Claim, classify, groups_by_id};
pub(crate) use value::{NextHops, Path, Value};

use crate::{
    FibConfig, Kernel, Writes,
    kernel::{Address, Interface, Nexthop, Refusal, Request, Verb},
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

type South = Southbound<dyn Kernel>;
type Ids = MetadataMap<Linux>;
type Op<'a> = Operation<'a, Linux>;
type Effects = Vec<(usize, Effect<ObjectId>)>;

/// The kernel, and what was last read from it that is no value of ours.
pub(crate) struct Southbound<K: ?Sized> {
    pub(crate) config: FibConfig,
    pub(crate) interfaces: BTreeMap<u32, Interface>,
    pub(crate) addresses: Vec<Address>,
    /// The protocol of every nexthop object, by id.
    pub(crate) owners: BTreeMap<u32, u8>,
    pub(crate) has_objects: bool,
    /// Ids that we would have used, had they been free.
    pub(crate) passed_over: BTreeSet<u32>,
    last_id: u32,
    /// The protocols of other programs' routes that stand where one of ours would.
    pub(crate) foreign: BTreeMap<Key, u8>,
    /// Routes with our protocol number in other tables, which we leave alone.
    pub(crate) elsewhere: usize,
    /// Whether a dump of routes may yield to an update.
    pub(crate) patient: bool,
    /// Set when a write met something that we did not know of.
    pub(crate) surprised: bool,
    /// Set when we changed an address, of which we get no notification.
    pub(crate) wrote_address: bool,
    pub(crate) writes: Writes,
    pub(crate) kernel: K,
}

impl<K> Southbound<K> {
    pub(crate) fn new(config: FibConfig, kernel: K) -> Self {
        Self {
            // Far from the small numbers that the kernel and people choose, and readable as ours.
            last_id: u32::from(config.protocol) * 1_000_000,
            config,
            interfaces: BTreeMap::new(),
            addresses: Vec::new(),
            owners: BTreeMap::new(),
            has_objects: false,
            passed_over: BTreeSet::new(),
            foreign: BTreeMap::new(),
            elsewhere: 0,
            patient: false,
            surprised: false,
            wrote_address: false,
            writes: Writes::default(),
            kernel,
        }
    }
}

impl South {
    fn ifindex(&self, name: &str) -> Option<u32> {
        self.interfaces.values().find(|interface| *interface.name == *name).map(|interface| interface.index)
    }

    /// Our nexthop objects, by rising id.
    pub(crate) fn read_nexthops(&mut self) -> io::Result<Vec<Nexthop>> {
        let nexthops = self.kernel.nexthops()?;
        self.has_objects = nexthops.is_some();
        let mut nexthops = nexthops.unwrap_or_default();
        self.owners = nexthops.iter().map(|nexthop| (nexthop.id, nexthop.protocol)).collect();
        self.passed_over.retain(|id| self.owners.contains_key(id));
        nexthops.retain(|nexthop| nexthop.protocol == self.config.protocol);
        nexthops.sort_unstable_by_key(|nexthop| nexthop.id);
        Ok(nexthops)
    }

    /// Ids only rise, so that a stale reference to a deleted object never finds a new one.
    fn allocate_id(&mut self) -> u32 {
        loop {
            self.last_id = self.last_id.checked_add(1).unwrap_or(1);
            match self.owners.get(&self.last_id) {
                None => return self.last_id,
                Some(&owner) if owner != self.config.protocol => drop(self.passed_over.insert(self.last_id)),
                Some(_) => {}
            }
        }
    }

    /// Sends the request that `request` makes of each operation, in one batch. An operation for
    /// which it returns an error fails with that reason, unsent.
    fn send(
        &mut self,
        operations: &[Op<'_>],
        mut request: impl FnMut(&Known<'_>, usize, &Op<'_>) -> Result<Request, Arc<str>>,
    ) -> Effects {
        let known = Known { config: &self.config, foreign: &self.foreign };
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
                self.surprised |= errno == libc::EEXIST;
                effects.push((at, Effect::Failed(reason)));
            }
        }
        effects
    }
}

/// What a request may look at while the kernel is busy with the batch.
struct Known<'a> {
    config: &'a FibConfig,
    foreign: &'a BTreeMap<Key, u8>,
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
