//! The thread that gives a [`Prober`] its sockets and its clock.

use std::{
    collections::BTreeMap,
    io,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use tracing::debug;

use super::{
    Probe, Prober, Target, Timers, Verdict,
    socket::{Sockets, Way},
};

/// Returns are read after so many probes, since a neighbour may answer as fast as they leave.
const BATCH: usize = 64;
/// A flood keeps the thread from sending for no longer than so many packets take to read.
const READ_LIMIT: usize = 8192;

enum Request {
    Timers(Timers),
    Neighbors(Vec<Target>),
    Gateways(Vec<Target>),
}

/// A handle to a running [`Prober`]. The thread ends with the last one.
#[derive(Clone)]
pub struct Service(mpsc::Sender<Request>);

impl Service {
    /// Fails if this process may not open the sockets.
    pub fn check() -> io::Result<()> {
        Sockets::open(true).map(drop)
    }

    /// Runs `prober`, with its gateways in `vrf`. `on_verdict` runs on its thread, and must not wait.
    pub fn start(
        prober: Prober,
        vrf: Option<String>,
        on_verdict: impl FnMut(Target, Verdict) + Send + 'static,
    ) -> io::Result<Self> {
        let (requests, inbox) = mpsc::channel();
        let shell = Shell { prober, vrf, sockets: [None, None], ways: BTreeMap::new() };
        thread::Builder::new().name("weft-echo".into()).spawn(move || shell.run(&inbox, on_verdict))?;
        Ok(Self(requests))
    }

    /// See [`Prober::set_timers`].
    pub fn set_timers(&self, timers: Timers) {
        self.request(Request::Timers(timers));
    }

    /// See [`Prober::set_neighbors`].
    pub fn set_neighbors(&self, targets: Vec<Target>) {
        self.request(Request::Neighbors(targets));
    }

    /// See [`Prober::set_gateways`].
    pub fn set_gateways(&self, targets: Vec<Target>) {
        self.request(Request::Gateways(targets));
    }

    fn request(&self, request: Request) {
        // The thread lives as long as any handle.
        let _ = self.0.send(request);
    }
}

struct Shell {
    prober: Prober,
    vrf: Option<String>,
    /// For IPv4 and IPv6. Every packet of a family passes its filter, so they are opened only when needed.
    sockets: [Option<Sockets>; 2],
    ways: BTreeMap<Target, Way>,
}

impl Shell {
    fn run(mut self, inbox: &mpsc::Receiver<Request>, mut on_verdict: impl FnMut(Target, Verdict)) {
        loop {
            let wait = self.prober.poll_timeout().map(|at| at.saturating_duration_since(Instant::now()));
            if wait.is_none() {
                self.sockets = [None, None];
            }
            match inbox.recv_timeout(wait.unwrap_or(Duration::MAX)) {
                Ok(request) => self.serve(request),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            // The time first, so that all that had returned by then is read before anything is judged.
            let now = Instant::now();
            self.receive();
            let probes = self.prober.poll(now);
            while let Some((target, verdict)) = self.prober.poll_verdict() {
                on_verdict(target, verdict);
            }
            for (index, probe) in probes.iter().enumerate() {
                match self.send(probe) {
                    Ok(()) => {}
                    Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                        self.prober.not_sent(probe.echo)
                    }
                    Err(cause) => debug!(target = ?probe.target, "echo probe not sent: {cause}"),
                }
                if index % BATCH == BATCH - 1 {
                    self.receive();
                }
            }
        }
    }

    fn serve(&mut self, request: Request) {
        self.ways.clear();
        match request {
            Request::Timers(timers) => self.prober.set_timers(timers, Instant::now()),
            Request::Neighbors(targets) => self.prober.set_neighbors(targets, Instant::now()),
            Request::Gateways(targets) => self.prober.set_gateways(targets, Instant::now()),
        }
    }

    fn receive(&mut self) {
        for echo in self.sockets.iter().flatten().flat_map(|sockets| sockets.receive(READ_LIMIT)) {
            self.prober.returned(echo, Instant::now());
        }
    }

    fn send(&mut self, probe: &Probe) -> io::Result<()> {
        // The loss may be due to a change of this host's address.
        if probe.follows_a_loss || !self.ways.contains_key(&probe.target) {
            self.ways.insert(probe.target.clone(), Way::find(&probe.target, self.vrf.as_ref())?);
        }
        let way = &self.ways[&probe.target];
        let sockets = match &mut self.sockets[usize::from(way.is_ipv6())] {
            Some(sockets) => sockets,
            closed => closed.insert(Sockets::open(way.is_ipv6())?),
        };
        sockets.send(way, probe.echo, 0)
    }
}
