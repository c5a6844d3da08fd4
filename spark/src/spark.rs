//! The protocol over all links.

use std::{
    collections::{BTreeMap, VecDeque},
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use weft_proto::wire::spark::{Hello, packet::Body};

use crate::{
    Command, Config, Counters, Event, InterfaceView, NeighborView, Rejection, Transmit, View,
    auth::Nonces,
    discovery,
    interface::{Interface, Local},
    neighbor::Input,
};

/// Nothing acknowledges a farewell, so it is repeated.
const FAREWELLS: usize = 3;
/// How long a dropped packet is offered as the reason for a missing neighbour.
const REJECTION_SHOWN: Duration = Duration::from_secs(10);

/// Neighbour discovery for one node. After each call, drain [`Self::poll_event`] and
/// [`Self::poll_transmit`], and call [`Self::handle_timeout`] at [`Self::poll_timeout`].
pub struct Spark {
    local: Local,
    interfaces: BTreeMap<u32, Interface>,
    /// When the discovery window opened, while it is open.
    window: Option<Instant>,
    silent: bool,
}

impl Spark {
    /// Starts an incarnation. `seed` must be secret and random: it yields the incarnation and every nonce.
    pub fn new(config: Config, seed: [u8; 32], now: Instant) -> Self {
        let mut nonces = Nonces::new(seed);
        let local = Local {
            config,
            incarnation: u64::from_be_bytes(nonces.draw()).max(1),
            nonces,
            started: now,
            initialized: false,
            measure_rtt: false,
            packet_number: 0,
            counters: Counters::default(),
            events: VecDeque::new(),
            transmits: VecDeque::new(),
        };
        Self { local, interfaces: BTreeMap::new(), window: None, silent: false }
    }

    /// Carries out `command`.
    pub fn handle_command(&mut self, command: Command, now: Instant) {
        if self.silent {
            return;
        }
        let local = &mut self.local;
        match command {
            Command::LinkUp { ifindex, name, address, mtu, .. } => {
                let interface =
                    self.interfaces.entry(ifindex).or_insert_with(|| Interface::new(ifindex, now));
                for entry in interface.neighbors.values_mut() {
                    entry.interface.clone_from(&name);
                    entry.assign((local.config.area_rule)(&name, &entry.id.node), now);
                }
                (interface.name, interface.address, interface.mtu) = (name, address, mtu);
                interface.announce(now);
                // Restored neighbours must be in place before any reply to our first hello.
                return interface.report(local, now);
            }
            Command::LinkDown(ifindex) => {
                if let Some(mut interface) = self.interfaces.remove(&ifindex) {
                    interface.send(Body::Hello(Hello { leaving: true, ..Hello::default() }), local, now);
                    interface.step_all(Input::LinkDown, now);
                    interface.report(local, now);
                }
            }
            Command::Restore(id, address) => {
                if let Some(interface) = self.interfaces.get_mut(&id.ifindex) {
                    let entry = interface.entry((id.node, id.remote_ifindex), address, local, now);
                    if let Ok(entry) = entry
                        && entry.area.is_some()
                    {
                        entry.restore(now);
                    }
                    return interface.report(local, now);
                }
            }
            Command::Discover => self.window = Some(now),
            Command::Initialized => {
                local.initialized = true;
                for interface in self.interfaces.values_mut() {
                    interface.announce(now);
                }
            }
            Command::StopHelping(id) => {
                let interface = self.interfaces.get_mut(&id.ifindex);
                if let Some(entry) =
                    interface.and_then(|i| i.neighbors.get_mut(&(id.node, id.remote_ifindex)))
                {
                    entry.step(Input::StopHelping, now);
                }
            }
            Command::Reconfigure(keys, timers) => {
                local.config.keys = keys;
                if std::mem::replace(&mut local.config.timers, timers) != timers {
                    for interface in self.interfaces.values_mut() {
                        interface.announce(now);
                        for entry in interface.neighbors.values_mut() {
                            entry.renegotiate(now);
                        }
                    }
                }
            }
            Command::MeasureRtt(on) => local.measure_rtt = on,
            Command::Restart => {
                return self.say_farewell(Hello { restarting: true, ..Hello::default() }, now);
            }
            Command::Leave => return self.say_farewell(Hello { leaving: true, ..Hello::default() }, now),
        }
        self.advance(now);
    }

    fn say_farewell(&mut self, hello: Hello, now: Instant) {
        self.silent = true;
        for _ in 0..FAREWELLS {
            for interface in self.interfaces.values() {
                interface.send(Body::Hello(hello), &mut self.local, now);
            }
        }
    }

    /// Takes a UDP payload that arrived on `ifindex`.
    pub fn handle_packet(
        &mut self,
        ifindex: u32,
        source: Ipv6Addr,
        hop_limit: u8,
        packet: &[u8],
        now: Instant,
    ) {
        let Some(interface) = self.interfaces.get_mut(&ifindex).filter(|_| !self.silent) else { return };
        let local = &mut self.local;
        local.counters.received += 1;
        let on_link = hop_limit == u8::MAX && source.is_unicast_link_local();
        let taken =
            if on_link { interface.receive(source, packet, local, now) } else { Err(Rejection::OffLink) };
        if let Err(cause) = taken {
            return interface.reject(source, cause, local, now);
        }
        interface.report(local, now);
        interface.speak(local, now);
        self.close_window(now);
    }

    /// Acts on every timer that has run out.
    pub fn handle_timeout(&mut self, now: Instant) {
        if !self.silent {
            let entries = self.interfaces.values_mut().flat_map(|interface| interface.neighbors.values_mut());
            for entry in entries {
                entry.handle_timeout(now);
            }
            self.advance(now);
        }
    }

    fn advance(&mut self, now: Instant) {
        for interface in self.interfaces.values_mut() {
            interface.report(&mut self.local, now);
            interface.speak(&mut self.local, now);
        }
        self.close_window(now);
    }

    fn window_closes(&self) -> Option<Instant> {
        Some(discovery::closes(self.window?, self.local.config.timers.hold, self.interfaces.values()))
    }

    fn close_window(&mut self, now: Instant) {
        if self.window_closes().is_some_and(|closes| closes <= now) {
            self.window = None;
            self.local.events.push_back(Event::Discovered);
        }
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.interfaces
            .values()
            .map(Interface::deadline)
            .chain(self.window_closes())
            .min()
            .filter(|_| !self.silent)
    }

    /// The next piece of news.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.local.events.pop_front()
    }

    /// The next packet to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.local.transmits.pop_front()
    }

    /// A snapshot for display.
    pub fn view(&self, now: Instant) -> View {
        let mut view = View { counters: self.local.counters.clone(), ..View::default() };
        for interface in self.interfaces.values() {
            let recent = interface.rejected.filter(|&(.., at)| now < at + REJECTION_SHOWN);
            let rejected = recent.map(|(source, cause, _)| (source, cause));
            view.interfaces.push(InterfaceView { ifindex: interface.ifindex, rejected, socket_error: None });
            view.neighbors.extend(interface.neighbors.values().map(|entry| NeighborView {
                neighbor: entry.summary(interface.mtu),
                interface: interface.name.clone(),
                age: now - entry.since,
                rtt: entry.rtt,
                reason: entry.reason(),
            }));
        }
        view
    }
}
