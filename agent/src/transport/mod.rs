//! Carries the KvStore's messages over QUIC: one connection a peer, and one stream a lane each way.

mod framing;
mod handshake;
mod socket;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use quinn::{
    Connection, Endpoint,
    crypto::rustls::{QuicClientConfig, QuicServerConfig},
};
pub(crate) use socket::Neighbors;
use tokio::{sync::mpsc, task::AbortHandle};
use weft_proto::{NodeName, wire::kvstore::Frame};

use crate::trust::Tls;
use weft_core::{
    kvstore::{Lane, PeerAction, PeerEvent},
    link_monitor::Path,
};

/// What a peer may send ahead on one lane. The connection's windows hold all three, so a full bulk lane leaves
/// the others open.
const LANE_WINDOW: u32 = 512 << 10;
/// Messages that wait for the node. Beyond this their streams stop reading.
const QUEUE: usize = 16;

/// Totals since the start.
#[derive(Default)]
pub(crate) struct Counters {
    /// Incoming connections that failed to authenticate or were over budget.
    pub(crate) refused: AtomicU64,
    /// Connections ended for a malformed or oversized message.
    pub(crate) malformed: AtomicU64,
    pub(crate) bytes_sent: AtomicU64,
}

/// What the transport's tasks report. The number tells a dial or a connection from its successors.
pub(crate) enum News {
    Accepted(NodeName, Connection),
    Dialed(NodeName, u64, Connection),
    Event(NodeName, u64, PeerEvent),
}

/// A dial or a connection.
struct Link {
    number: u64,
    task: AbortHandle,
    open: Option<(Connection, [mpsc::Sender<Frame>; 3])>,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
        if let Some((connection, _)) = &self.open {
            connection.close(0u8.into(), b"hung up");
        }
    }
}

/// Two queues, so that an adjacency never waits behind a sync.
#[derive(Clone)]
struct Senders {
    urgent: mpsc::Sender<News>,
    bulk: mpsc::Sender<News>,
}

pub(crate) struct Transport {
    node: NodeName,
    endpoint: Endpoint,
    socket: Arc<socket::AliasSocket>,
    links: BTreeMap<NodeName, Link>,
    numbered: u64,
    /// The trust in force, and until when a handshake may still be under way that began before it was.
    new_trust: Option<(Tls, Instant)>,
    senders: Senders,
    urgent: mpsc::Receiver<News>,
    bulk: mpsc::Receiver<News>,
    pub(crate) counters: Arc<Counters>,
}

impl Transport {
    /// Listens on `port`. It needs a tokio runtime.
    pub(crate) fn bind(node: NodeName, port: u16, tls: &Tls, neighbors: Neighbors) -> Result<Self> {
        let socket = socket::AliasSocket::bind(port, neighbors).with_context(|| {
            format!("cannot listen on UDP port {port}; is another agent running? If not, set `port` under [kvstore]")
        })?;
        let runtime = Arc::new(quinn::TokioRuntime);
        let socket = Arc::new(socket);
        let endpoint = Endpoint::new_with_abstract_socket(Default::default(), None, socket.clone(), runtime)?;
        let ((urgent_sender, urgent), (bulk_sender, bulk)) = (mpsc::channel(QUEUE * 8), mpsc::channel(QUEUE));
        let (senders, counters) =
            (Senders { urgent: urgent_sender, bulk: bulk_sender }, Arc::<Counters>::default());
        tokio::spawn(handshake::listen(endpoint.clone(), senders.urgent.clone(), counters.clone()));
        let mut transport = Self {
            node,
            endpoint,
            socket,
            links: BTreeMap::new(),
            numbered: 0,
            new_trust: None,
            senders,
            urgent,
            bulk,
            counters,
        };
        transport.set_trust(tls)?;
        transport.new_trust = None;
        Ok(transport)
    }

    /// Uses `tls` from now on, and ends the connections that it would not have accepted.
    pub(crate) fn set_trust(&mut self, tls: &Tls) -> Result<()> {
        let mut limits = quinn::TransportConfig::default();
        limits
            .max_concurrent_bidi_streams(1u8.into())
            .max_concurrent_uni_streams(3u8.into())
            .stream_receive_window(LANE_WINDOW.into())
            .receive_window((4 * LANE_WINDOW).into())
            .send_window((4 * LANE_WINDOW).into())
            .initial_rtt(Duration::from_millis(40))
            // The path may move to a link with a smaller MTU at any moment.
            .mtu_discovery_config(None)
            .datagram_receive_buffer_size(None)
            .keep_alive_interval(Some(Duration::from_secs(10)))
            .max_idle_timeout(Some(Duration::from_secs(30).try_into()?));
        let limits = Arc::new(limits);
        let mut client = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls.client.clone())?));
        let mut server =
            quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls.server.clone())?));
        client.transport_config(limits.clone());
        server
            .transport_config(limits)
            .max_incoming(512)
            .incoming_buffer_size(16 << 10)
            .incoming_buffer_size_total(1 << 20);
        self.endpoint.set_default_client_config(client);
        self.endpoint.set_server_config(Some(server));
        self.new_trust = Some((tls.clone(), Instant::now() + handshake::TIMEOUT * 4));
        for (name, link) in &self.links {
            if let Some((open, _)) = &link.open
                && tls.verify(&handshake::chain_of(open), name).is_err()
            {
                open.close(0u8.into(), b"the keys changed");
            }
        }
        Ok(())
    }

    pub(crate) fn set_path(&self, name: &NodeName, path: Option<Path>) {
        self.socket.choose(name, path);
    }

    pub(crate) fn act(&mut self, name: NodeName, action: PeerAction) {
        match action {
            PeerAction::Dial(address) => {
                self.numbered += 1;
                let (number, news, peer) = (self.numbered, self.senders.urgent.clone(), name.clone());
                let address = address.unwrap_or_else(|| socket::alias(&name));
                let dial = handshake::dial(self.endpoint.clone(), address, self.node.clone(), name.clone());
                let task = tokio::spawn(async move {
                    let outcome = match dial.await {
                        Ok(connection) => News::Dialed(peer, number, connection),
                        Err(error) => News::Event(peer, number, failure(&error)),
                    };
                    drop(news.send(outcome).await);
                });
                self.links.insert(name, Link { number, task: task.abort_handle(), open: None });
            }
            PeerAction::Send(lane, frame) => {
                if let Some((_, lanes)) = self.links.get(&name).and_then(|link| link.open.as_ref()) {
                    // The KvStore sends one message a lane at a time, so this fails only as the connection does.
                    drop(lanes[lane as usize].try_send(frame));
                }
            }
            PeerAction::HangUp => drop(self.links.remove(&name)),
        }
    }

    /// Waits for news, to be given to [`Self::take`]. Dropping the future loses none.
    pub(crate) async fn next(&mut self) -> Option<News> {
        tokio::select! {
            biased;
            news = self.urgent.recv() => news,
            news = self.bulk.recv() => news,
        }
    }

    /// News that is already here.
    pub(crate) fn ready(&mut self) -> Option<News> {
        self.urgent.try_recv().or_else(|_| self.bulk.try_recv()).ok()
    }

    /// What `news` means to the KvStore. Nothing, if it is about a connection that has been replaced.
    pub(crate) fn take(&mut self, news: News) -> Option<(NodeName, PeerEvent)> {
        let is_current =
            |name: &NodeName, number: u64| self.links.get(name).is_some_and(|link| link.number == number);
        let is_distrusted = |name: &NodeName, connection: &Connection| {
            let recent = self.new_trust.as_ref().filter(|(_, until)| Instant::now() < *until);
            recent.is_some_and(|(tls, _)| tls.verify(&handshake::chain_of(connection), name).is_err())
        };
        match news {
            News::Accepted(name, connection) if is_distrusted(&name, &connection) => None,
            News::Dialed(name, number, connection) if is_distrusted(&name, &connection) => {
                self.take(News::Event(name, number, PeerEvent::Failed("the keys changed".into())))
            }
            News::Accepted(name, connection) if name != self.node => Some(self.open(name, connection)),
            News::Dialed(name, number, connection) if is_current(&name, number) => {
                Some(self.open(name, connection))
            }
            News::Event(name, number, event) if is_current(&name, number) => {
                if matches!(event, PeerEvent::Failed(_)) {
                    self.links.remove(&name);
                }
                Some((name, event))
            }
            _ => None,
        }
    }

    fn open(&mut self, name: NodeName, connection: Connection) -> (NodeName, PeerEvent) {
        self.numbered += 1;
        let [(a, first), (b, second), (c, third)] = Lane::ALL.map(|_| mpsc::channel(1));
        let session = Session {
            connection: connection.clone(),
            name: name.clone(),
            number: self.numbered,
            senders: self.senders.clone(),
            counters: self.counters.clone(),
        };
        let task = tokio::spawn(session.run([first, second, third])).abort_handle();
        self.links
            .insert(name.clone(), Link { number: self.numbered, task, open: Some((connection, [a, b, c])) });
        (name, PeerEvent::Connected)
    }

    /// Tells the peers that their connections are over.
    pub(crate) async fn close(&mut self) {
        self.links.clear();
        self.endpoint.close(0u8.into(), b"the agent is exiting");
        tokio::task::yield_now().await;
    }
}

/// A peer chooses part of the text, so it is made safe for a log.
fn failure(error: &anyhow::Error) -> PeerEvent {
    PeerEvent::Failed(weft_text::printable(&format!("{error:#}")))
}

/// The streams of one connection.
struct Session {
    connection: Connection,
    name: NodeName,
    number: u64,
    senders: Senders,
    counters: Arc<Counters>,
}

impl Session {
    async fn run(self, outboxes: [mpsc::Receiver<Frame>; 3]) {
        let writers =
            try_join_all(Lane::ALL.into_iter().zip(outboxes).map(|(lane, outbox)| self.write(lane, outbox)));
        let readers = try_join_all(Lane::ALL.map(|_| self.read()));
        let error =
            tokio::try_join!(writers, readers).err().unwrap_or_else(|| anyhow::anyhow!("the streams ended"));
        if error.is::<framing::Malformed>() {
            self.counters.malformed.fetch_add(1, Ordering::Relaxed);
        }
        self.report(true, failure(&error)).await;
    }

    async fn report(&self, urgent: bool, event: PeerEvent) {
        let queue = if urgent { &self.senders.urgent } else { &self.senders.bulk };
        drop(queue.send(News::Event(self.name.clone(), self.number, event)).await);
    }

    /// Opens a lane's stream, whose first byte names the lane, and sends what the KvStore gives it.
    async fn write(&self, lane: Lane, mut outbox: mpsc::Receiver<Frame>) -> Result<()> {
        let mut stream = self.connection.open_uni().await?;
        stream.set_priority(-(lane as i32))?;
        stream.write_all(&[lane as u8]).await?;
        while let Some(frame) = outbox.recv().await {
            let bytes = framing::encode(&frame);
            drop(frame);
            self.counters.bytes_sent.fetch_add(bytes.len() as u64, Ordering::Relaxed);
            stream.write_chunk(bytes).await?;
            self.report(true, PeerEvent::Sent(lane)).await;
        }
        Ok(())
    }

    async fn read(&self) -> Result<()> {
        let mut stream = self.connection.accept_uni().await?;
        let mut lane = [0];
        stream.read_exact(&mut lane).await?;
        loop {
            let frame = framing::read(&mut stream, framing::MAX_FRAME_BYTES)
                .await?
                .context("the peer ended a lane")?;
            self.report(lane == [Lane::Adjacency as u8], PeerEvent::Received(frame)).await;
        }
    }
}
