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
    /// The events that went ahead without their signal, each with what it still waited for.
    given_up: Vec<(Event, String)>,
    segment_routing: bool,
}

impl Timeline {
    pub(crate) fn new(started: Instant, segment_routing: bool) -> Self {
        Self { started, events: Vec::new(), given_up: Vec::new(), segment_routing }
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

    /// Records the pending event, and what it has `given_up` waiting for.
    pub(crate) fn advance(&mut self, given_up: Option<String>, now: Instant) {
        let Some(event) = self.pending() else { return };
        let at_ms = millis(now - self.started);
        match &given_up {
            None => tracing::info!(at_ms, "{}", event.name()),
            Some(awaited) => tracing::warn!(at_ms, "{} gave up waiting for {awaited}", event.name()),
        }
        self.events.push((event, now));
        self.given_up.extend(given_up.map(|awaited| (event, awaited)));
    }

    /// What `event` gave up waiting for, if it did.
    pub fn given_up(&self, event: Event) -> Option<&str> {
        self.given_up.iter().find(|(past, _)| *past == event).map(|(_, awaited)| awaited.as_str())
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
