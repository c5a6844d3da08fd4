//! Which of the things found in the kernel are ours to judge.

use crate::descriptors::Key;

/// Until the northbound has said what it wants of a kind, the scheduler is not told of that kind, and so
/// leaves it alone.
#[derive(Clone, Copy, Default)]
pub(super) struct Scope {
    computed: Kind,
    static_routes: Kind,
    addresses: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Kind {
    /// Out of scope, and the kernel has none.
    #[default]
    Absent,
    /// Out of scope, and the kernel may hold some.
    Unread,
    Managed,
}

impl Kind {
    fn suspect(&mut self) {
        if *self == Self::Absent {
            *self = Self::Unread;
        }
    }

    fn manage(&mut self) -> bool {
        std::mem::replace(self, Self::Managed) == Self::Unread
    }
}

impl Scope {
    pub(super) fn covers(self, key: &Key) -> bool {
        match key {
            Key::Interface(_) | Key::Carrier(_) | Key::Name(_) | Key::Up(_) | Key::Gateway(_) | Key::Mpls => {
                true
            }
            Key::Address(_) => self.addresses,
            Key::Static(_) => self.static_routes == Kind::Managed,
            _ => self.covers_computed(),
        }
    }

    pub(super) fn covers_addresses(self) -> bool {
        self.addresses
    }

    pub(super) fn covers_computed(self) -> bool {
        self.computed == Kind::Managed
    }

    /// Notes that the kernel holds a route of ours that the scheduler was not told of.
    pub(super) fn skip(&mut self, route: &Key) {
        match route {
            Key::Static(_) => self.static_routes.suspect(),
            _ => self.computed.suspect(),
        }
    }

    /// Notes that the kernel may hold any route.
    pub(super) fn suspect_all(&mut self) {
        self.computed.suspect();
        self.static_routes.suspect();
    }

    /// Brings computed routes into scope, and says whether the kernel has some that must be read.
    pub(super) fn manage_computed(&mut self) -> bool {
        self.computed.manage()
    }

    /// The same for static routes.
    pub(super) fn manage_static_routes(&mut self) -> bool {
        self.static_routes.manage()
    }

    pub(super) fn manage_addresses(&mut self) {
        self.addresses = true;
    }
}
