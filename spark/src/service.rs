//! The thread that gives [`Spark`] its sockets and its clock.

use std::{
    collections::BTreeMap,
    io,
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

use nix::sys::{
    epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout},
    eventfd::{EfdFlags, EventFd},
};
use tracing::{debug, error};

use crate::{
    Command, Event, Spark, View,
    auth::MAX_PACKET,
    socket::{self, LinkSocket},
};

/// No interface has index 0.
const WAKE_TOKEN: u64 = 0;
/// Packets read from one link before the others get their turn.
const TURN: usize = 32;

enum Request {
    Commands(Vec<Command>),
    View(Box<dyn FnOnce(View) + Send>),
}

/// A handle to a running [`Spark`].
#[derive(Clone)]
pub struct Service {
    requests: mpsc::Sender<Request>,
    wake: Arc<EventFd>,
}

impl Service {
    /// Fails if `port` is taken.
    pub fn check_port(port: u16) -> io::Result<()> {
        socket::probe(port)
    }

    /// Runs `spark` on UDP `port`. `on_event` sees each event before any packet that follows from it leaves.
    pub fn start(spark: Spark, port: u16, on_event: impl FnMut(Event) + Send + 'static) -> io::Result<Self> {
        let wake = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(&wake, EpollEvent::new(EpollFlags::EPOLLIN, WAKE_TOKEN))?;
        let (requests, inbox) = mpsc::channel();
        let shell =
            Shell { spark, port, epoll, wake: wake.clone(), inbox, sockets: BTreeMap::new(), on_event };
        thread::Builder::new().name("spark".into()).spawn(move || shell.run())?;
        Ok(Self { requests, wake })
    }

    /// Has `commands` carried out together, with no packet between them.
    pub fn send(&self, commands: Vec<Command>) {
        self.request(Request::Commands(commands));
    }

    /// Calls `reply` with a snapshot, once earlier commands are carried out and their packets sent.
    pub fn view(&self, reply: impl FnOnce(View) + Send + 'static) {
        self.request(Request::View(Box::new(reply)));
    }

    fn request(&self, request: Request) {
        // The thread lives as long as any handle, and a full counter has already woken it.
        let _ = self.requests.send(request);
        let _ = self.wake.write(1);
    }
}

struct Shell<F> {
    spark: Spark,
    port: u16,
    epoll: Epoll,
    wake: Arc<EventFd>,
    inbox: mpsc::Receiver<Request>,
    sockets: BTreeMap<u32, LinkSocket>,
    on_event: F,
}

impl<F: FnMut(Event)> Shell<F> {
    fn run(mut self) {
        let mut buffer = vec![0; MAX_PACKET + 1];
        let mut ready = [EpollEvent::empty(); 128];
        loop {
            let deadline = self.spark.poll_timeout();
            // epoll counts whole milliseconds, and waking early would spin.
            let wait =
                deadline.map(|at| at.saturating_duration_since(Instant::now()) + Duration::from_micros(999));
            let timeout =
                wait.map_or(EpollTimeout::NONE, |wait| wait.try_into().unwrap_or(EpollTimeout::MAX));
            let Ok(count) = self.epoll.wait(&mut ready, timeout) else { continue };
            // Packets come before timers: after a stall, a waiting heartbeat must not count as silence.
            for event in &ready[..count] {
                match event.data() {
                    WAKE_TOKEN if !self.serve_requests() => return,
                    WAKE_TOKEN => {}
                    ifindex => self.read(ifindex as u32, &mut buffer),
                }
            }
            let now = Instant::now();
            if deadline.is_some_and(|at| at <= now) {
                self.spark.handle_timeout(now);
                self.flush();
            }
        }
    }

    /// Returns whether any handle remains.
    fn serve_requests(&mut self) -> bool {
        let _ = self.wake.read();
        loop {
            match self.inbox.try_recv() {
                Ok(Request::Commands(commands)) => {
                    commands.into_iter().for_each(|command| self.command(command))
                }
                Ok(Request::View(reply)) => reply(self.spark.view(Instant::now())),
                Err(error) => return error == mpsc::TryRecvError::Empty,
            }
        }
    }

    fn command(&mut self, command: Command) {
        let mut closing = None;
        match &command {
            Command::LinkUp { ifindex, name, .. } if !self.sockets.contains_key(ifindex) => {
                if let Err(cause) = self.open(*ifindex) {
                    error!(interface = name, "cannot listen on UDP port {}: {cause}", self.port);
                }
            }
            Command::LinkDown(ifindex) => closing = Some(*ifindex),
            _ => {}
        }
        self.spark.handle_command(command, Instant::now());
        self.flush();
        if let Some(ifindex) = closing {
            self.sockets.remove(&ifindex);
        }
    }

    fn open(&mut self, ifindex: u32) -> io::Result<()> {
        let socket = LinkSocket::open(ifindex, self.port)?;
        self.epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, ifindex.into()))?;
        self.sockets.insert(ifindex, socket);
        Ok(())
    }

    fn read(&mut self, ifindex: u32, buffer: &mut [u8]) {
        for _ in 0..TURN {
            let Some(Ok(got)) = self.sockets.get(&ifindex).map(|socket| socket.receive(buffer)) else {
                break;
            };
            self.spark.handle_packet(
                ifindex,
                got.source,
                got.hop_limit,
                &buffer[..got.length],
                Instant::now(),
            );
        }
        self.flush();
    }

    fn flush(&mut self) {
        while let Some(event) = self.spark.poll_event() {
            (self.on_event)(event);
        }
        while let Some(transmit) = self.spark.poll_transmit() {
            let socket = self.sockets.get(&transmit.ifindex);
            if let Some(Err(cause)) = socket.map(|socket| socket.send(transmit.source, &transmit.packet)) {
                // The link has just gone down, or is full. Either way this is a lost packet.
                debug!(ifindex = transmit.ifindex, "Spark packet not sent: {cause}");
            }
        }
    }
}
