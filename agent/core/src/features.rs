//! What each node says that it understands, so that a fabric can be upgraded one node at a time.

/// Something that the first release did not do. The number is its bit on the wire, and never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// A prefix that it cannot read costs that prefix, and not the whole key.
    PartialShards = 0,
    /// It selects by the rules that keep policies from making loops, publishes its import policy, and marks summaries.
    LoopFreeSelection = 1,
    /// It tells its neighbours how far it has come with an ordered update.
    OrderedProgress = 2,
    /// It lets no path cross a host.
    Hosts = 3,
}

impl Feature {
    const ALL: [Self; 4] = [Self::PartialShards, Self::LoopFreeSelection, Self::OrderedProgress, Self::Hosts];

    /// The name in the API.
    pub fn name(self) -> &'static str {
        match self {
            Self::PartialShards => "partial-shards",
            Self::LoopFreeSelection => "loop-free-selection",
            Self::OrderedProgress => "ordered-progress",
            Self::Hosts => "hosts",
        }
    }
}

/// A set of features. It may have some that only a later release knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(u64);

impl Features {
    /// Those of this build.
    pub fn ours() -> Self {
        Self(Feature::ALL.into_iter().fold(0, |bits, feature| bits | 1 << feature as u32))
    }

    pub(crate) fn from_wire(bits: u64) -> Self {
        Self(bits)
    }

    pub(crate) fn to_wire(self) -> u64 {
        self.0
    }

    pub(crate) fn common(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// Whether `feature` is among them.
    pub fn has(self, feature: Feature) -> bool {
        self.0 >> feature as u32 & 1 == 1
    }

    /// The ones that this build knows.
    pub fn known(self) -> impl Iterator<Item = Feature> {
        Feature::ALL.into_iter().filter(move |&feature| self.has(feature))
    }
}
