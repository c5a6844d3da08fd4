//! The thread that gives [`Spark`] its sockets and its clock.

use std::{
    io,
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

use nix::sys::{
    epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout},
    eventfd::{EfdFlags, EventFd},
};
use tracing::debug;

use crate::{Command, Event, Spark, View, auth::MAX_PACKET, socket, sockets::Sockets};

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
        let shell = Shell { spark, epoll, wake: wake.clone(), inbox, sockets: Sockets::new(port), on_event };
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
    epoll: Epoll,
    wake: Arc<EventFd>,
    inbox: mpsc::Receiver<Request>,
    sockets: Sockets,
    on_event: F,
}

impl<F: FnMut(Event)> Shell<F> {
    fn run(mut self) {
        let mut buffer = vec![0; MAX_PACKET + 1];
        let mut ready = [EpollEvent::empty(); 128];
        loop {
            let deadline = self.spark.poll_timeout();
            // epoll counts whole milliseconds, and waking early would spin.
            let wait = deadline
                .into_iter()
                .chain(self.sockets.retry_at())
                .min()
                .map(|at| at.saturating_duration_since(Instant::now()) + Duration::from_micros(999));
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
            self.sockets.retry(&self.epoll, now);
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
                    for command in commands {
                        self.command(command);
                    }
                }
                Ok(Request::View(reply)) => {
                    let mut view = self.spark.view(Instant::now());
                    for interface in &mut view.interfaces {
                        interface.socket_error = self.sockets.error(interface.ifindex);
                    }
                    reply(view);
                }
                Err(error) => return error == mpsc::TryRecvError::Empty,
            }
        }
    }

    fn command(&mut self, command: Command) {
        let mut closing = None;
        match &command {
            Command::LinkUp { ifindex, name, unicast, .. } => {
                self.sockets.open(*ifindex, name, unicast, &self.epoll, Instant::now())
            }
            Command::LinkDown(ifindex) => closing = Some(*ifindex),
            _ => {}
        }
        self.spark.handle_command(command, Instant::now());
        self.flush();
        if let Some(ifindex) = closing {
            self.sockets.close(ifindex);
        }
    }

    fn read(&mut self, ifindex: u32, buffer: &mut [u8]) {
        for _ in 0..TURN {
            let Some(Ok(got)) = self.sockets.get(ifindex).map(|socket| socket.receive(buffer)) else {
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
            let socket = self.sockets.get(transmit.ifindex);
            if let Some(Err(cause)) = socket.map(|socket| socket.send(transmit.source, &transmit.packet)) {
                // The link has just gone down, or is full. Either way this is a lost packet.
                debug!(ifindex = transmit.ifindex, "Spark packet not sent: {cause}");
            }
        }
    }
}
