//! Keeps two neighbours from dialling each other at once. Each would accept the other's connection in place of its
//! own dial, and so both would be lost. The node with the higher name gives way.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use tokio::sync::watch;

/// Time for the node to take a connection that has been accepted, which ends the dial.
const TAKING: Duration = Duration::from_millis(100);

/// How many handshakes from each address are being answered.
#[derive(Clone, Default)]
pub(super) struct Answering(watch::Sender<BTreeMap<SocketAddr, usize>>);

/// One of them, until it is dropped.
pub(super) struct Answer(Answering, SocketAddr);

/// The socket reports an IPv4 sender as an IPv6 address.
fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

impl Answering {
    pub(super) fn begin(&self, from: SocketAddr) -> Answer {
        let from = canonical(from);
        self.0.send_modify(|all| *all.entry(from).or_default() += 1);
        Answer(self.clone(), from)
    }

    /// Runs `dial` only while no handshake from `peer` is being answered. One that begins ends the attempt.
    pub(super) async fn give_way<T, F: Future<Output = T>>(
        &self,
        peer: SocketAddr,
        dial: impl Fn() -> F,
    ) -> T {
        let (mut all, peer) = (self.0.subscribe(), canonical(peer));
        loop {
            tokio::select! {
                biased;
                _ = all.wait_for(|all| all.contains_key(&peer)) => {}
                outcome = dial() => return outcome,
            }
            drop(all.wait_for(|all| !all.contains_key(&peer)).await);
            tokio::time::sleep(TAKING).await;
        }
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        let Self(Answering(all), from) = self;
        all.send_modify(|all| {
            all.entry(*from).and_modify(|count| *count -= 1);
            all.retain(|_, count| *count > 0);
        });
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::Cell, future::pending, pin::pin};

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_dial_gives_way_to_its_own_peers_handshakes_and_starts_afresh_after_them() {
        let [peer, mapped, other] =
            ["192.0.2.1:1", "[::ffff:192.0.2.1]:1", "[100::2]:1"].map(|it| it.parse().unwrap());
        let (answering, attempts) = (Answering::default(), Cell::new(0));
        let attempt = || async {
            attempts.set(attempts.get() + 1);
            if attempts.get() == 1 { pending().await } else { attempts.get() }
        };
        let _unrelated = answering.begin(other);
        let mut dial = pin!(answering.give_way(peer, attempt));
        assert_eq!((dial.as_mut().now_or_never(), attempts.get()), (None, 1));

        let [first, second] = [peer, mapped].map(|from| answering.begin(from));
        drop(first);
        assert_eq!(tokio::time::timeout(2 * TAKING, dial.as_mut()).await.ok(), None);
        drop(second);
        assert_eq!(dial.await, 2);
    }
}
