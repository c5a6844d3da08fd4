//! Dumps of routes, each on a thread and a socket of its own.
//!
//! Even a filtered dump makes the kernel walk other programs' routes, and one system call can take as long as
//! that whole walk. So the FIB's thread never makes it.

use std::{
    fs, io, mem,
    ops::ControlFlow,
    sync::{
        Arc,
        mpsc::{self, Receiver, SyncSender, TryRecvError},
    },
    thread,
    time::Duration,
};

use libc::{RTA_TABLE, RTM_GETROUTE};
use nix::{sys::eventfd::EventFd, time::ClockId};

use super::{
    Coverage, Depth, FOREIGN_BUDGET, Route, RouteQuery, Scan, Scanned,
    channel::{Channel, Dumped, or_none},
    route::{self, route_header},
    wire::{INET, INET6, Writer},
};

/// The routes in one message to the FIB.
const BATCH: usize = 128;
/// A cheap dump may take this much processor time, and this much more for each route. One that takes longer
/// is an IPv6 dump that starts again from the root for each datagram, because routes are changing.
const CHEAP: (Duration, Duration) = (Duration::from_millis(20), Duration::from_micros(5));

/// The FIB's end. Dropping it ends the thread at its next batch.
pub(super) struct Background(Receiver<Scanned>);

impl Background {
    /// The thread rings `bell` whenever it has something. It inherits the caller's network namespace.
    pub(super) fn start(query: RouteQuery, bell: Arc<EventFd>) -> io::Result<Self> {
        let (sender, receiver) = mpsc::sync_channel(2);
        let mut reader = Reader { query, sender, bell, batch: Vec::new() };
        thread::Builder::new().name("weft-scan".into()).spawn(move || {
            let outcome = reader.read();
            let _ = reader.send(Scanned::End(outcome));
        })?;
        Ok(Self(receiver))
    }
}

impl Scan for Background {
    fn next(&mut self, wait: bool) -> Option<Scanned> {
        match if wait { self.0.recv().map_err(TryRecvError::from) } else { self.0.try_recv() } {
            Ok(scanned) => Some(scanned),
            Err(TryRecvError::Empty) => None,
            Err(TryRecvError::Disconnected) => Some(Scanned::End(Err(io::ErrorKind::BrokenPipe.into()))),
        }
    }
}

/// The routes of one family that a pass has met.
#[derive(Default)]
struct Tally {
    ours: usize,
    foreign: usize,
    complete: bool,
}

struct Reader {
    query: RouteQuery,
    sender: SyncSender<Scanned>,
    bell: Arc<EventFd>,
    batch: Vec<Route>,
}

impl Reader {
    fn read(&mut self) -> io::Result<Coverage> {
        let RouteQuery { protocol, table, every_table, depth, census, mut own, .. } = self.query;
        let limited = depth != Depth::Everybody;
        let first = [
            self.pass(route_header(INET, 0), None, limited)?,
            self.pass(route_header(INET6, 0), None, limited)?,
        ];
        // IPv6 has the smaller table, and a restart waits for the first route of ours.
        for (ipv6, family) in [(true, INET6), (false, INET)] {
            if depth == Depth::Ours && !first[usize::from(ipv6)].complete {
                let _ = self.send(Scanned::Again { ipv6 });
                let filtered =
                    self.pass(route_header(family, protocol), (!every_table).then_some(table), false)?;
                own[usize::from(ipv6)] = filtered.ours;
            }
        }
        let foreign = |tally: &Tally, own: usize, count_all: &dyn Fn() -> Option<usize>| match tally {
            Tally { complete: true, foreign, .. } => Some(*foreign),
            // Our own number may be out of date, which must not make an empty host look crowded.
            Tally { foreign: ..=FOREIGN_BUDGET, .. } => None,
            Tally { foreign, .. } => Some(count_all()?.saturating_sub(own).max(*foreign)),
        };
        let foreign = [
            foreign(&first[0], own[0], &|| {
                census.then(|| read_statistics("fib_triestat"))?.map(|it| sum_prefixes(&it))
            }),
            foreign(&first[1], own[1], &|| ipv6_entries(&read_statistics("rt6_stats")?)),
        ];
        let rivals = first.iter().all(|tally| tally.complete);
        let ours = rivals || depth == Depth::Ours;
        Ok(Coverage { ours, rivals, every_table: rivals || (ours && every_table), foreign })
    }

    /// One dump. If `limited`, it is abandoned when it turns out to be dear.
    fn pass(&mut self, header: route::Header, table: Option<u32>, limited: bool) -> io::Result<Tally> {
        let (mut tally, mut cancelled, began) = (Tally::default(), false, processor_time());
        let filter = |writer: &mut Writer<'_>| {
            if let Some(table) = table {
                writer.u32(RTA_TABLE, table);
            }
        };
        let dumped = Channel::open()?.dump(RTM_GETROUTE, &header, filter, |payload| {
            // Asked for a family that it lacks, the kernel answers with all that it has.
            let Some(route) = route::decode(payload).filter(|_| payload[0] == header[0]) else {
                return ControlFlow::Continue(());
            };
            let ours = route.protocol == self.query.protocol;
            *if ours { &mut tally.ours } else { &mut tally.foreign } += 1;
            if self.query.concerns(&route) {
                self.batch.push(route);
            }
            let count = tally.ours + tally.foreign;
            if count % BATCH != 0 {
                return ControlFlow::Continue(());
            }
            // An empty batch is sent too, to learn whether anybody still listens.
            cancelled = self.flush().is_break();
            let slow = self.query.depth == Depth::Cheap
                && processor_time().saturating_sub(began) > CHEAP.0 + CHEAP.1 * count as u32;
            let dear = limited && (slow || tally.foreign > FOREIGN_BUDGET);
            if cancelled || dear { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        if cancelled || self.flush().is_break() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        // A table exists only once it has had a route.
        let abandoned = or_none(dumped.map(|dumped| dumped == Dumped::Abandoned), libc::ENOENT)?;
        Ok(Tally { complete: !abandoned, ..tally })
    }

    fn flush(&mut self) -> ControlFlow<()> {
        let batch = mem::take(&mut self.batch);
        self.send(Scanned::Routes(batch))
    }

    fn send(&self, scanned: Scanned) -> ControlFlow<()> {
        if self.sender.send(scanned).is_err() {
            return ControlFlow::Break(());
        }
        // This fails only when the counter is full, and then the FIB is awake anyway.
        let _ = self.bell.write(1);
        ControlFlow::Continue(())
    }
}

fn processor_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}

fn read_statistics(name: &str) -> Option<String> {
    let text = fs::read_to_string(format!("/proc/thread-self/net/{name}"));
    text.inspect_err(|error| tracing::debug!(%error, "cannot count routes by {name}")).ok()
}

/// The IPv6 routes of all tables, of which the kernel keeps count.
pub(super) fn ipv6_entries(rt6_stats: &str) -> Option<usize> {
    usize::from_str_radix(rt6_stats.split_whitespace().nth(3)?, 16).ok()
}

/// The IPv4 routes of all tables. The local table is left out,
/// since it usually shares the main table's tree and repeats its figure.
pub(super) fn sum_prefixes(triestat: &str) -> usize {
    let (mut sum, mut local) = (0usize, false);
    for line in triestat.lines() {
        match line.trim().split_once(':') {
            Some(("Local", _)) => local = true,
            Some(("Prefixes", count)) if !mem::take(&mut local) => {
                sum = sum.saturating_add(count.trim().parse().unwrap_or(0));
            }
            _ => {}
        }
    }
    sum
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_tree_that_two_tables_share_is_counted_once() {
        let text = "Basic info: size of leaf: 48 bytes\nId 100:\n\tLeaves: 5\n\tPrefixes:       7\nCounters:\n\
                    Main:\n\tPrefixes:       30\nLocal:\n\tPrefixes:       30\nId 9:\n\tPrefixes:  1\n";
        assert_eq!(super::sum_prefixes(text), 38);
    }
}
