//! The sockets of all links, within the process's limit on open files.

use std::{
    collections::BTreeMap,
    io,
    net::Ipv6Addr,
    os::fd::{AsFd, AsRawFd},
    time::{Duration, Instant},
};

use nix::sys::{
    epoll::{Epoll, EpollEvent, EpollFlags},
    resource::{Resource, getrlimit},
};
use tracing::{error, info};

use crate::socket::LinkSocket;

/// The files that links leave to the API, the state directory and netlink, unless the limit is tiny.
const RESERVE: u64 = 128;
const RETRY: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
enum OpenError {
    #[error(
        "the limit of {0} open files leaves it no socket; raise `LimitNOFILE` or `ulimit -Hn`, and restart"
    )]
    FileLimit(u64),
    #[error("cannot listen on UDP port {0}: {1}")]
    System(u16, io::Error),
}

pub(crate) struct Sockets {
    port: u16,
    open: BTreeMap<u32, LinkSocket>,
    /// With the unicast neighbours of each.
    failed: BTreeMap<u32, (OpenError, Vec<Ipv6Addr>)>,
    retry_at: Option<Instant>,
}

impl Sockets {
    pub(crate) fn new(port: u16) -> Self {
        Self { port, open: BTreeMap::new(), failed: BTreeMap::new(), retry_at: None }
    }

    pub(crate) fn get(&self, ifindex: u32) -> Option<&LinkSocket> {
        self.open.get(&ifindex)
    }

    pub(crate) fn error(&self, ifindex: u32) -> Option<String> {
        self.failed.get(&ifindex).map(|(cause, _)| cause.to_string())
    }

    /// The socket's token in `epoll` is its interface's index. A failure is retried until the link is closed.
    pub(crate) fn open(
        &mut self,
        ifindex: u32,
        name: &str,
        unicast: &[Ipv6Addr],
        epoll: &Epoll,
        now: Instant,
    ) {
        if self.open.get(&ifindex).is_some_and(|socket| socket.unicast() != unicast) {
            self.close(ifindex);
        }
        if !self.open.contains_key(&ifindex)
            && let Err(cause) = self.try_open(ifindex, unicast, epoll)
        {
            // At the limit hundreds fail in a row.
            if self.failed.is_empty() || matches!(cause, OpenError::System(..)) {
                error!(interface = name, "link not in use: {cause}");
            }
            self.failed.insert(ifindex, (cause, unicast.into()));
            self.retry_at.get_or_insert(now + RETRY);
        }
    }

    pub(crate) fn close(&mut self, ifindex: u32) {
        self.open.remove(&ifindex);
        self.failed.remove(&ifindex);
    }

    pub(crate) fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    pub(crate) fn retry(&mut self, epoll: &Epoll, now: Instant) {
        if self.retry_at.is_none_or(|at| at > now) {
            return;
        }
        for (ifindex, unicast) in
            Vec::from_iter(self.failed.iter().map(|(index, (_, unicast))| (*index, unicast.clone())))
        {
            match self.try_open(ifindex, &unicast, epoll) {
                Ok(()) => info!(ifindex, "the link has a socket now"),
                Err(OpenError::FileLimit(_)) => break,
                Err(OpenError::System(..)) => {}
            }
        }
        self.retry_at = (!self.failed.is_empty()).then_some(now + RETRY);
    }

    fn try_open(&mut self, ifindex: u32, unicast: &[Ipv6Addr], epoll: &Epoll) -> Result<(), OpenError> {
        let system = |error| OpenError::System(self.port, error);
        let socket = LinkSocket::open(ifindex, self.port, unicast).map_err(system)?;
        // A new file gets the lowest free number, so refusing the highest numbers keeps as many files free.
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
        if socket.as_fd().as_raw_fd() as u64 >= limit - RESERVE.min(limit / 4) {
            return Err(OpenError::FileLimit(limit));
        }
        epoll
            .add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, ifindex.into()))
            .map_err(|errno| system(errno.into()))?;
        self.open.insert(ifindex, socket);
        self.failed.remove(&ifindex);
        Ok(())
    }
}
