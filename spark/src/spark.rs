//! The protocol over all links.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use weft_proto::wire::spark::{Hello, packet::Body};

use crate::{
    Command, Config, Counters, Event, InterfaceView, NeighborView, Rejection, Transmit, View,
    auth::Nonces,
    discovery::Window,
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
    /// The deadline of each link, so that a packet or a timer costs no look at the others.
    deadlines: BTreeSet<(Instant, u32)>,
    window: Option<Window>,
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
        Self { local, interfaces: BTreeMap::new(), deadlines: BTreeSet::new(), window: None, silent: false }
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
                interface.report(local, now);
                return interface.schedule(&mut self.deadlines);
            }
            Command::LinkDown(ifindex) => {
                if let Some(mut interface) = self.interfaces.remove(&ifindex) {
                    interface.send(Body::Hello(Hello { leaving: true, ..Hello::default() }), local, now);
                    interface.unschedule(&mut self.deadlines);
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
                    interface.report(local, now);
                    return interface.schedule(&mut self.deadlines);
                }
            }
            Command::Discover => self.window = Some(Window::new(now)),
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
        interface.advance(local, &mut self.deadlines, now);
        if self.window.as_ref().is_some_and(|window| window.awaits(ifindex)) {
            self.close_window(now);
        }
    }

    /// Acts on every timer that has run out.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.silent {
            return;
        }
        let due = Vec::from_iter(self.deadlines.range(..=(now, u32::MAX)).map(|&(_, ifindex)| ifindex));
        for ifindex in due {
            let Some(interface) = self.interfaces.get_mut(&ifindex) else { continue };
            interface.neighbors.values_mut().for_each(|entry| entry.handle_timeout(now));
            interface.advance(&mut self.local, &mut self.deadlines, now);
        }
        self.close_window(now);
    }

    fn advance(&mut self, now: Instant) {
        for interface in self.interfaces.values_mut() {
            interface.advance(&mut self.local, &mut self.deadlines, now);
        }
        self.close_window(now);
    }

    fn close_window(&mut self, now: Instant) {
        let hold = self.local.config.timers.hold;
        if self.window.take_if(|window| window.review(hold, self.interfaces.values(), now)).is_some() {
            self.local.events.push_back(Event::Discovered);
        }
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let first = self.deadlines.first().map(|&(at, _)| at);
        first.into_iter().chain(self.window.as_ref().map(Window::deadline)).min().filter(|_| !self.silent)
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
