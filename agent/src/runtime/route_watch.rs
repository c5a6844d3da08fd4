//! Tells those who follow the routes what to look at again. Changes coalesce, so a slow reader costs no more memory.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokio::sync::Notify;
use weft_fib::{GroupKey, RibUpdate};
use weft_proto::{Prefix, Set};

use crate::{Error, ErrorKind};

/// Each keeps a record of every route that it has been sent.
const MAX_WATCHERS: usize = 8;
/// With more changed prefixes than this, a watcher looks at all.
const MAX_PREFIXES: usize = 65_536;

/// What may have changed.
#[derive(Default)]
pub(crate) struct Touched {
    pub(crate) all: bool,
    pub(crate) prefixes: Set<Prefix>,
    pub(crate) groups: Set<GroupKey>,
}

#[derive(Default)]
pub(crate) struct RouteWatch {
    touched: Mutex<Touched>,
    bell: Notify,
}

impl RouteWatch {
    pub(crate) fn take(&self) -> Touched {
        std::mem::take(&mut self.touched.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Returns when there may be something to take.
    pub(crate) async fn wait(&self) {
        self.bell.notified().await;
    }
}

#[derive(Default)]
pub(crate) struct RouteWatchers(Vec<Weak<RouteWatch>>);

impl RouteWatchers {
    /// The first thing that the watch has is everything.
    pub(crate) fn add(&mut self) -> Result<Arc<RouteWatch>, Error> {
        self.0.retain(|watch| watch.strong_count() > 0);
        if self.0.len() >= MAX_WATCHERS {
            return Err(ErrorKind::Unavailable
                .because(format!("{MAX_WATCHERS} clients watch the routes already; end one")));
        }
        let watch = Arc::new(RouteWatch {
            touched: Touched { all: true, ..Touched::default() }.into(),
            bell: Notify::new(),
        });
        self.0.push(Arc::downgrade(&watch));
        Ok(watch)
    }

    pub(super) fn updated(&self, update: &RibUpdate) {
        self.touch(|touched| {
            touched
                .groups
                .extend(update.groups.iter().map(|it| it.0).chain(update.standbys.iter().map(|it| it.0)));
            touched.all |= update.routes.len() > MAX_PREFIXES;
            touched.prefixes.extend(update.routes.iter().map(|it| it.0).take(MAX_PREFIXES));
        });
    }

    /// With no `prefixes`, it only has the static routes looked at.
    pub(super) fn changed(&self, prefixes: impl Iterator<Item = Prefix> + Clone) {
        self.touch(|touched| touched.prefixes.extend(prefixes.clone()));
    }

    fn touch(&self, edit: impl Fn(&mut Touched)) {
        for watch in self.0.iter().filter_map(Weak::upgrade) {
            let mut touched = watch.touched.lock().unwrap_or_else(PoisonError::into_inner);
            if !touched.all {
                edit(&mut touched);
            }
            if touched.all || touched.prefixes.len() > MAX_PREFIXES {
                *touched = Touched { all: true, ..Touched::default() };
            }
            watch.bell.notify_one();
        }
    }
}
