//! The production shell: one thread that owns the [`Fib`] and sleeps until there is work.

use std::{
    collections::VecDeque,
    io,
    os::fd::AsFd,
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc},
    thread,
    time::{Instant, SystemTime},
};

use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::eventfd::EventFd,
};
use tokio::sync::oneshot;

use crate::{Fib, FibConfig, FibError, FibReport, Netlink, RibUpdate, mailbox::Mailbox};

type Call = Box<dyn FnOnce(&mut Fib<Netlink>, Instant) + Send>;

#[derive(Default)]
struct Inbox {
    updates: Mailbox,
    calls: Vec<Call>,
    /// Calls that wait for a reading of all routes, each for its own.
    readers: VecDeque<Call>,
    closed: bool,
}

struct Shared {
    inbox: Mutex<Inbox>,
    bell: Arc<EventFd>,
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
    /// Starts the thread on the kernel of the caller's network namespace, and says whether that kernel has
    /// computed routes of an earlier run. It returns on meeting the first. `on_report` runs on the thread.
    pub fn start(
        config: FibConfig,
        on_report: impl FnMut(FibReport) + Send + 'static,
    ) -> Result<(Self, bool), FibError> {
        let kernel = Netlink::open(&config)?;
        let shared = Arc::new(Shared { inbox: Mutex::default(), bell: kernel.bell() });
        let (connection, (tell, warm)) = (Connection(shared.clone()), mpsc::channel());
        // Only the first answer is listened to.
        let run = move || match Fib::open(config, kernel, Instant::now(), || _ = tell.send(Ok(true))) {
            Ok(fib) => {
                _ = tell.send(Ok(false));
                tracing::debug!(adopted_routes = fib.adopted_routes(), "the kernel's routes are read");
                Worker { fib, on_report, connection, calls: Vec::new(), reader: None }.run();
            }
            Err(error) => _ = tell.send(Err(error)),
        };
        let failed = || FibError::kernel("start the FIB's thread");
        thread::Builder::new().name("weft-fib".into()).spawn(run).map_err(failed())?;
        let warm = warm.recv().map_err(io::Error::other).map_err(failed())??;
        Ok((Self(Arc::new(Connection(shared))), warm))
    }

    /// Queues an update, merged with any that still waits. It overtakes the rest of a long write.
    pub fn update(&self, update: RibUpdate) {
        self.0.0.post(|inbox| inbox.updates.put(update));
    }

    /// Runs `f` on the FIB's thread, once the updates queued before it have been written.
    pub fn call<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut Fib<Netlink>, Instant) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (call, receiver) = with_reply(f);
        self.0.0.post(|inbox| inbox.calls.push(call));
        receiver
    }

    /// Like [`Self::call`], for [`Fib::differences`] and [`Fib::resync_downstream`]. The routes are read
    /// beforehand and in the background, so that updates do not wait for that.
    pub fn call_after_reading<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut Fib<Netlink>, Instant) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (call, receiver) = with_reply(f);
        self.0.0.post(|inbox| inbox.readers.push_back(call));
        receiver
    }
}

fn with_reply<T: Send + 'static>(
    f: impl FnOnce(&mut Fib<Netlink>, Instant) -> T + Send + 'static,
) -> (Call, oneshot::Receiver<T>) {
    let (reply, receiver) = oneshot::channel();
    (Box::new(|fib, now| _ = reply.send(f(fib, now))), receiver)
}

struct Worker<R> {
    fib: Fib<Netlink>,
    on_report: R,
    connection: Connection,
    calls: Vec<Call>,
    reader: Option<Call>,
}

impl<R> Drop for Worker<R> {
    /// After a panic, callers must get an error and not wait for ever.
    fn drop(&mut self) {
        let mut inbox = self.connection.0.inbox();
        inbox.closed = true;
        let abandoned = (std::mem::take(&mut inbox.calls), std::mem::take(&mut inbox.readers));
        drop(inbox);
        drop(abandoned);
    }
}

impl<R: FnMut(FibReport)> Worker<R> {
    fn run(mut self) {
        self.fib.set_stopwatch(Instant::now);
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
            // Only now, with nothing to write, so that a reading of routes delays nothing. Readers and timers take
            // turns to begin one: a reader goes first here, and the timers right after a reader's call.
            let surveyed = self.fib.advance_survey(false, Instant::now());
            let served = !self.fib.is_busy() && self.serve_reader();
            self.fib.fire_timers(Instant::now());
            if drained && !(surveyed || served || self.fib.is_busy()) {
                self.report();
                self.sleep();
            }
        }
    }

    /// Says whether it has made the call.
    fn serve_reader(&mut self) -> bool {
        let Some(call) = self.reader.take_if(|_| self.fib.prepare_request()) else { return false };
        call(&mut self.fib, Instant::now());
        self.fib.end_request();
        true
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
        if self.reader.is_none() {
            self.reader = inbox.readers.pop_front();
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
        let [changes, deletions] = self.fib.kernel().event_sources();
        let mut sources = [bell.as_fd(), changes, deletions].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        // Whatever ends the wait, a signal included, the loop looks at everything.
        if ppoll(&mut sources, timeout, None).is_ok() && sources[0].any() == Some(true) {
            let _ = bell.read();
        }
    }
}
