//! The production shell: one thread that owns the [`Fib`] and sleeps until there is work.

use std::{
    io,
    os::fd::AsFd,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Instant, SystemTime},
};

use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::eventfd::{EfdFlags, EventFd},
};
use tokio::sync::oneshot;

use crate::{Fib, FibConfig, FibError, FibReport, Netlink, RibUpdate, mailbox::Mailbox};

type Call = Box<dyn FnOnce(&mut Fib<Netlink>, Instant) + Send>;

#[derive(Default)]
struct Inbox {
    updates: Mailbox,
    calls: Vec<Call>,
    closed: bool,
}

struct Shared {
    inbox: Mutex<Inbox>,
    bell: EventFd,
    /// Set while an update waits, to cut a routine dump short.
    urgent: Arc<AtomicBool>,
}

impl Shared {
    fn inbox(&self) -> MutexGuard<'_, Inbox> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn post(&self, put: impl FnOnce(&mut Inbox)) {
        let mut inbox = self.inbox();
        if !inbox.closed {
            put(&mut inbox);
        }
        drop(inbox);
        // This fails only when the counter is full, and then the thread is awake anyway.
        let _ = self.bell.write(1);
    }
}

/// Held by the handles and by the thread, so that either side learns when the other is gone.
struct Connection(Arc<Shared>);

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.post(|inbox| inbox.closed = true);
    }
}

/// A handle to the FIB's thread. When the last one is dropped the thread finishes what is queued and
/// ends, and the routes stay in the kernel.
#[derive(Clone)]
pub struct FibService(Arc<Connection>);

impl FibService {
    /// Reads the kernel of the caller's network namespace, starts the thread, and returns
    /// [`Fib::adopted_routes`] with the handle. `on_report` runs on that thread.
    pub fn start(
        config: FibConfig,
        on_report: impl FnMut(FibReport) + Send + 'static,
    ) -> Result<(Self, usize), FibError> {
        let kernel = Netlink::open(&config)?;
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
            .map_err(io::Error::from)
            .map_err(FibError::kernel("create an eventfd"))?;
        let shared = Arc::new(Shared { inbox: Mutex::default(), bell, urgent: kernel.urgency() });
        let mut fib = Fib::new(config, kernel, Instant::now())?;
        fib.set_clock(Instant::now(), SystemTime::now());
        let adopted = fib.adopted_routes();
        let worker = Worker { fib, on_report, connection: Connection(shared.clone()), calls: Vec::new() };
        thread::Builder::new()
            .name("weft-fib".into())
            .spawn(|| worker.run())
            .map_err(FibError::kernel("start the FIB's thread"))?;
        Ok((Self(Arc::new(Connection(shared))), adopted))
    }

    /// Queues an update, merged with any that still waits. It overtakes the rest of a long write.
    pub fn update(&self, update: RibUpdate) {
        let shared = &self.0.0;
        shared.post(|inbox| {
            inbox.updates.put(update);
            shared.urgent.store(true, Ordering::Relaxed);
        });
    }

    /// Runs `f` on the FIB's thread, once the updates queued before it have been written.
    pub fn call<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut Fib<Netlink>, Instant) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (reply, receiver) = oneshot::channel();
        self.0.0.post(|inbox| inbox.calls.push(Box::new(|fib, now| drop(reply.send(f(fib, now))))));
        receiver
    }
}

struct Worker<R> {
    fib: Fib<Netlink>,
    on_report: R,
    connection: Connection,
    calls: Vec<Call>,
}

impl<R> Drop for Worker<R> {
    /// After a panic, callers must get an error and not wait for ever.
    fn drop(&mut self) {
        let mut inbox = self.connection.0.inbox();
        inbox.closed = true;
        let abandoned = std::mem::take(&mut inbox.calls);
        drop(inbox);
        drop(abandoned);
    }
}

impl<R: FnMut(FibReport)> Worker<R> {
    fn run(mut self) {
        loop {
            // A switch boots in 1970 and learns the time later.
            self.fib.set_clock(Instant::now(), SystemTime::now());
            let (update, drained, closed) = self.collect();
            match update {
                Some(update) => self.fib.stage(update, Instant::now()),
                None => {
                    self.fib.absorb_events(Instant::now());
                }
            }
            if self.fib.advance(Instant::now()) {
                continue;
            }
            self.report();
            for call in std::mem::take(&mut self.calls) {
                call(&mut self.fib, Instant::now());
                self.report();
            }
            if drained && closed {
                return;
            }
            self.fib.fire_timers(Instant::now());
            if drained && !self.fib.is_busy() {
                self.report();
                self.sleep();
            }
        }
    }

    /// The waiting update, whether the inbox is now empty, and whether the handles are gone.
    fn collect(&mut self) -> (Option<RibUpdate>, bool, bool) {
        let shared = &self.connection.0;
        let mut inbox = shared.inbox();
        // While calls wait, only reroutes get in. A stream of new routes could otherwise starve them.
        let open = self.calls.is_empty();
        let update = inbox.updates.take_if(|update| open || update.routes.is_empty());
        if open {
            self.calls.append(&mut inbox.calls);
        }
        if update.is_some() {
            shared.urgent.store(false, Ordering::Relaxed);
        }
        (update, open, inbox.closed)
    }

    fn report(&mut self) {
        if let Some(report) = self.fib.poll_report() {
            (self.on_report)(report);
        }
    }

    fn sleep(&self) {
        let bell = &self.connection.0.bell;
        let timeout = self.fib.poll_timeout().map(|at| at.saturating_duration_since(Instant::now()).into());
        let mut sources =
            [bell.as_fd(), self.fib.kernel().as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        // Whatever ends the wait, a signal included, the loop looks at everything.
        if ppoll(&mut sources, timeout, None).is_ok() && sources[0].any() == Some(true) {
            let _ = bell.read();
        }
    }
}
