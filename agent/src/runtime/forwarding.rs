//! Tells the node whether the kernel forwards what arrives on its links.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd},
    time::Duration,
};

use nix::sys::socket::{self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType};
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::Notify,
    task::spawn_blocking,
};
use weft_core::{node::Input, route::PerFamily};
use weft_spark::Command;

use super::{Handle, host::sysctl};
use crate::Error;

/// Each interface that comes or goes is announced like a change of settings, so the looks are spaced out.
const REST: Duration = Duration::from_millis(250);
/// The look after the loss of a link waits this long, so that the reroute goes first.
const DELAY: Duration = Duration::from_millis(50);

/// Says that the links in use are others.
#[derive(Default)]
pub(super) struct LinkNews {
    gained: Notify,
    lost: Notify,
}

impl LinkNews {
    pub(super) fn note(&self, command: &Command) {
        match command {
            Command::LinkUp { .. } => self.gained.notify_one(),
            Command::LinkDown(_) => self.lost.notify_one(),
            _ => {}
        }
    }
}

/// What is forwarded from all of `interfaces`. A setting that cannot be read counts as on.
///
/// While there are none, the settings for all interfaces answer, so that the verdict is there before the first link is.
pub(super) fn read(interfaces: &[String]) -> PerFamily<bool> {
    let on_each = |family: &str, setting: &str, holds: fn(Option<i64>) -> bool| {
        let names = interfaces.iter().map(String::as_str);
        let mut names = names.chain(interfaces.is_empty().then_some("all"));
        names.all(|name| holds(sysctl(&format!("net/{family}/conf/{name}/{setting}"))))
    };
    PerFamily {
        // `ip_forward` does no more than set this on every interface.
        v4: on_each("ipv4", "forwarding", |value| value != Some(0)),
        v6: sysctl("net/ipv6/conf/all/forwarding") != Some(0)
            || on_each("ipv6", "force_forwarding", |value| value == Some(1)),
    }
}

/// A socket that becomes readable when a forwarding setting may have changed.
pub(super) struct Announcements(AsyncFd<OwnedFd>);

impl Announcements {
    /// It needs a tokio runtime.
    pub(super) fn subscribe() -> io::Result<Self> {
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let fd = socket::socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
        let groups = 1 << (libc::RTNLGRP_IPV4_NETCONF - 1) | 1 << (libc::RTNLGRP_IPV6_NETCONF - 1);
        socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
        #[allow(unsafe_code)]
        // SAFETY: an `OwnedFd` owns one open descriptor for as long as it lives, and the `AsyncFd` owns it.
        Ok(Self(unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?))
    }

    /// Waits for an announcement, and discards all that have come. An overflow counts as one.
    async fn next(&self) -> io::Result<()> {
        let mut ready = self.0.ready(Interest::READABLE | Interest::ERROR).await?;
        while matches!(
            socket::recv(self.0.as_raw_fd(), &mut [0], MsgFlags::empty()),
            Ok(_) | Err(nix::Error::ENOBUFS)
        ) {}
        ready.clear_ready();
        Ok(())
    }
}

impl Handle {
    pub(super) async fn follow_forwarding(self, announcements: Announcements) -> Result<(), Error> {
        loop {
            tokio::select! {
                announced = announcements.next() => announced.map_err(Error::system)?,
                () = self.0.link_news.gained.notified() => {}
                () = self.0.link_news.lost.notified() => tokio::time::sleep(DELAY).await,
            }
            let names =
                self.ask(|node, _| Ok(Vec::from_iter(node.interfaces_in_use().map(String::from)))).await?;
            let forwarding = spawn_blocking(move || read(&names)).await.map_err(Error::system)?;
            self.engine(move |engine, now| engine.node.handle(Input::Forwarding(forwarding), now)).await?;
            tokio::time::sleep(REST).await;
        }
    }
}
