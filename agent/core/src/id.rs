//! Numbers that stand for areas, nodes and sets of advertisers. Each indexes only its own kind of vector.

macro_rules! id {
    ($(#[$doc:meta])* $visibility:vis $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $visibility struct $name(u32);

        impl From<usize> for $name {
            fn from(index: usize) -> Self {
                Self(index as u32)
            }
        }

        impl From<$name> for usize {
            fn from(id: $name) -> Self {
                id.0 as usize
            }
        }
    };
}

id! {
    /// An area's place in the config.
    pub AreaId
}

id! {
    /// A node's place in the graph of one area.
    pub NodeId
}

id! {
    /// A set of advertisers, which is one nexthop group in the kernel.
    pub(crate) SetId
}

impl NodeId {
    /// The node that holds the graph.
    pub const SELF: Self = Self(0);
}

impl From<SetId> for weft_fib::GroupKey {
    fn from(id: SetId) -> Self {
        Self(id.0)
    }
}
