//! Numbered UDP packets from one namespace to others, and an account of those that did not arrive.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use socket2::SockRef;

use super::{interrupt, netns::Netns};

/// The rest after each packet, which makes about 2,000 a second.
const INTERVAL: Duration = Duration::from_micros(400);
/// About half an hour of them.
const MAX_PACKETS: usize = 4_000_000;
/// How long a packet may take before it counts as lost. A busy kernel defers its forwarding.
const FLIGHT: Duration = Duration::from_secs(1);

/// Where a probe's packets go.
pub struct Course<'a> {
    /// The sender's namespace.
    pub from: &'a Netns,
    /// The sender's address.
    pub source: IpAddr,
    /// The namespaces that may receive: one, or several for an anycast address.
    pub to: &'a [Netns],
    /// The address to send to.
    pub destination: IpAddr,
    /// How many source ports the packets take in turn.
    pub flows: usize,
}

/// What became of a probe's packets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The packets sent, with those that the sender had no route for.
    pub sent: usize,
    /// The packets that never arrived.
    pub lost: usize,
    /// The longest time from a flow's first lost packet to its next delivered one.
    pub gap: Duration,
    /// The packets that each receiving namespace got.
    pub received: Vec<usize>,
}

/// A stream of packets that runs until it is finished or dropped.
pub struct Probe {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<io::Result<Report>>>,
}

struct Shared {
    stop: AtomicBool,
    sent: AtomicUsize,
    /// For each flow, one more than the highest number that has arrived.
    arrived: Vec<AtomicUsize>,
}

struct Stream {
    shared: Arc<Shared>,
    senders: Vec<UdpSocket>,
    receivers: Vec<UdpSocket>,
    destination: SocketAddr,
    /// For each packet, when it left and whether it has arrived.
    packets: Vec<(Instant, bool)>,
    received: Vec<usize>,
}

impl Probe {
    /// Starts sending.
    pub fn start(course: &Course) -> Result<Self> {
        ensure!(course.flows > 0, "a probe needs a flow");
        let any =
            if course.source.is_ipv6() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let (mut receivers, mut port) = (Vec::new(), 0);
        for netns in course.to {
            let receiver = open(netns, SocketAddr::new(any, port))?;
            port = receiver.local_addr()?.port();
            receivers.push(receiver);
        }
        let senders = (0..course.flows).map(|_| open(course.from, SocketAddr::new(course.source, 0)));
        let arrived = (0..course.flows).map(|_| AtomicUsize::new(0)).collect();
        let shared = Arc::new(Shared { stop: false.into(), sent: 0.into(), arrived });
        let stream = Stream {
            shared: shared.clone(),
            senders: senders.collect::<Result<_>>()?,
            received: vec![0; receivers.len()],
            receivers,
            destination: SocketAddr::new(course.destination, port),
            packets: Vec::new(),
        };
        let thread = thread::Builder::new().name("probe".into()).spawn(|| stream.run())?;
        Ok(Self { shared, thread: Some(thread) })
    }

    /// Waits until `count` more packets have left, and every flow has delivered one after them. Returns
    /// whether that happened within `patience`.
    pub fn delivers_after(&self, count: usize, patience: Duration) -> Result<bool> {
        let (mark, began) = (self.shared.sent.load(Relaxed) + count, Instant::now());
        while self.shared.arrived.iter().any(|arrived| arrived.load(Relaxed) <= mark) {
            if began.elapsed() > patience {
                return Ok(false);
            }
            interrupt::pause()?;
        }
        Ok(true)
    }

    /// Stops sending, waits for the packets under way, and gives the account.
    pub fn finish(mut self) -> Result<Report> {
        self.shared.stop.store(true, Relaxed);
        let report = self.thread.take().and_then(|thread| thread.join().ok());
        Ok(report.ok_or_else(|| anyhow!("the probe's thread has failed"))??)
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

fn open(netns: &Netns, address: SocketAddr) -> Result<UdpSocket> {
    let socket = netns.run(|| UdpSocket::bind(address))?.with_context(|| format!("cannot bind {address}"))?;
    socket.set_nonblocking(true)?;
    let options = SockRef::from(&socket);
    options.set_recv_buffer_size(4 << 20)?;
    // The default of 64 hops does not span the longest labs.
    if address.is_ipv6() { options.set_unicast_hops_v6(255) } else { options.set_ttl_v4(255) }?;
    Ok(socket)
}

impl Stream {
    /// One thread both sends and receives. When it is starved nothing is sent either, so no receive queue
    /// overflows and a busy machine shows no false loss.
    fn run(mut self) -> io::Result<Report> {
        while !self.shared.stop.load(Relaxed) {
            let number = self.packets.len();
            if number == MAX_PACKETS {
                return Err(io::Error::other("the probe has run for too long"));
            }
            self.shared.sent.store(number + 1, Relaxed);
            self.packets.push((Instant::now(), false));
            // A packet that finds no route is lost like any other.
            _ = self.senders[number % self.senders.len()].send_to(&number.to_be_bytes(), self.destination);
            thread::sleep(INTERVAL);
            self.receive();
        }
        loop {
            let now = Instant::now();
            self.receive();
            match self.packets.iter().rfind(|(_, arrived)| !arrived) {
                Some(&(left, _)) if now - left < FLIGHT => thread::sleep(10 * INTERVAL),
                _ => break,
            }
        }
        let lost = self.packets.iter().filter(|(_, arrived)| !arrived).count();
        let gap = longest_gap(&self.packets, self.senders.len());
        Ok(Report { sent: self.packets.len(), lost, gap, received: self.received })
    }

    fn receive(&mut self) {
        let mut payload = usize::MAX.to_be_bytes();
        for (receiver, received) in self.receivers.iter().zip(&mut self.received) {
            while receiver.recv(&mut payload).is_ok() {
                let number = usize::from_be_bytes(payload);
                if let Some((_, arrived @ false)) = self.packets.get_mut(number) {
                    *arrived = true;
                    *received += 1;
                    self.shared.arrived[number % self.senders.len()].fetch_max(number + 1, Relaxed);
                }
            }
        }
    }
}

fn longest_gap(packets: &[(Instant, bool)], flows: usize) -> Duration {
    let mut lost_since = vec![None; flows];
    let mut longest = Duration::ZERO;
    for (number, &(left, arrived)) in packets.iter().enumerate() {
        let since = &mut lost_since[number % flows];
        longest = longest.max(since.map_or(Duration::ZERO, |since| left - since));
        *since = if arrived { None } else { since.or(Some(left)) };
    }
    longest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gap_ms(fates: &str, flows: usize) -> u128 {
        let start = Instant::now();
        let packet = |(ms, fate)| (start + Duration::from_millis(ms), fate == '.');
        longest_gap(&(0..).zip(fates.chars()).map(packet).collect::<Vec<_>>(), flows).as_millis()
    }

    #[test]
    fn the_gap_is_the_longest_outage_of_any_one_flow() {
        assert_eq!(gap_ms("....", 1), 0);
        assert_eq!(gap_ms(".x..xxx.", 1), 3);
        assert_eq!(gap_ms("..xxxxx", 1), 4);
        assert_eq!(gap_ms("x.x.x...", 2), 6);
    }
}
