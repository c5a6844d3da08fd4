//! The events of a start, in their fixed order. docs/restarts.md says what each one promises.

use std::time::{Duration, Instant};

/// One step of initialization.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Event {
    /// The config, the keys and the state directory are read.
    AgentConfigured,
    /// The interfaces are known.
    LinkDiscovered,
    /// The discovery window has closed.
    NeighborDiscovered,
    /// The stores have synced with the neighbours that were found.
    #[serde(rename = "KVSTORE_SYNCED")]
    KvStoreSynced,
    /// The node has its SID, or knows that none is free.
    SrSidAllocated,
    /// The first routes are computed.
    RibComputed,
    /// The kernel has been offered all of them.
    FibSynced,
    /// The node's prefixes are advertised.
    PrefixDbSynced,
    /// Its adjacencies are advertised.
    AdjacencyDbSynced,
    /// Its neighbours may route through it.
    Initialized,
}

impl Event {
    /// Every event, in the order in which they happen.
    const ALL: [Self; 10] = [
        Self::AgentConfigured,
        Self::LinkDiscovered,
        Self::NeighborDiscovered,
        Self::KvStoreSynced,
        Self::SrSidAllocated,
        Self::RibComputed,
        Self::FibSynced,
        Self::PrefixDbSynced,
        Self::AdjacencyDbSynced,
        Self::Initialized,
    ];

    /// The name in the log and the API.
    pub fn name(self) -> &'static str {
        match self {
            Self::AgentConfigured => "AGENT_CONFIGURED",
            Self::LinkDiscovered => "LINK_DISCOVERED",
            Self::NeighborDiscovered => "NEIGHBOR_DISCOVERED",
            Self::KvStoreSynced => "KVSTORE_SYNCED",
            Self::SrSidAllocated => "SR_SID_ALLOCATED",
            Self::RibComputed => "RIB_COMPUTED",
            Self::FibSynced => "FIB_SYNCED",
            Self::PrefixDbSynced => "PREFIX_DB_SYNCED",
            Self::AdjacencyDbSynced => "ADJACENCY_DB_SYNCED",
            Self::Initialized => "INITIALIZED",
        }
    }
}

/// The events so far.
pub struct Timeline {
    started: Instant,
    events: Vec<(Event, Instant)>,
    segment_routing: bool,
}

impl Timeline {
    pub(crate) fn new(started: Instant, segment_routing: bool) -> Self {
        Self { started, events: Vec::new(), segment_routing }
    }

    /// The event that is to come next.
    pub fn pending(&self) -> Option<Event> {
        let applies = |event: Event| self.segment_routing || event != Event::SrSidAllocated;
        Event::ALL.into_iter().find(|&event| applies(event) && !self.has(event))
    }

    /// Whether `event` is past.
    pub fn has(&self, event: Event) -> bool {
        self.is_complete() || self.events.iter().any(|(past, _)| *past == event)
    }

    fn is_complete(&self) -> bool {
        matches!(self.events.last(), Some((Event::Initialized, _)))
    }

    /// When the process began.
    pub fn started(&self) -> Instant {
        self.started
    }

    /// When the last event happened.
    pub(crate) fn latest(&self) -> Instant {
        self.events.last().map_or(self.started, |(_, at)| *at)
    }

    /// Records the pending event.
    pub(crate) fn advance(&mut self, now: Instant) {
        if let Some(event) = self.pending() {
            tracing::info!(at_ms = millis(now - self.started), "{}", event.name());
            self.events.push((event, now));
        }
    }

    /// Each event with its time since the start.
    pub fn events(&self) -> impl Iterator<Item = (Event, Duration)> {
        self.events.iter().map(|&(event, at)| (event, at - self.started))
    }
}

/// `duration` in milliseconds, to the microsecond.
pub fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}
