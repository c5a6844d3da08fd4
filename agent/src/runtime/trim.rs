//! Gives the system back the memory that a burst of routes or keys has left free. glibc would keep it.

use std::{sync::Arc, time::Duration};

use tokio::{sync::Notify, task, time::timeout};

/// Fewer changes than this leave too little behind.
const BURST: usize = 10_000;
const ROUTES_PER_KEY: usize = 100;
/// A trim locks the heap, so it waits until the routes have stood for this long.
const QUIET: Duration = Duration::from_secs(1);

pub(super) struct Trimmer {
    changes: usize,
    burst: Arc<Notify>,
}

impl Trimmer {
    /// It needs a tokio runtime, and ends with it.
    pub(super) fn start() -> Self {
        let burst = Arc::new(Notify::new());
        let news = burst.clone();
        task::spawn(async move {
            loop {
                news.notified().await;
                while timeout(QUIET, news.notified()).await.is_ok() {}
                drop(task::spawn_blocking(trim).await);
            }
        });
        // The start is a burst too, of handshakes and syncs.
        burst.notify_one();
        Self { changes: 0, burst }
    }

    /// Counts changes of the stores, each of which has passed through a message and a computation.
    pub(super) fn keys_changed(&mut self, count: usize) {
        self.routes_changed(count * ROUTES_PER_KEY);
    }

    pub(super) fn routes_changed(&mut self, count: usize) {
        self.changes += count;
        if self.changes >= BURST {
            self.changes = 0;
            self.burst.notify_one();
        }
    }
}

fn trim() {
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code)]
    // SAFETY: it takes no pointer, and locks each arena that it works on.
    unsafe {
        libc::malloc_trim(0);
    }
}
