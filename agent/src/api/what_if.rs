//! What a change would do, and what one failure can do. Both are worked out on a snapshot.

use std::thread;

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, oneshot};
use utoipa::IntoParams;
use weft_core::decision::{
    Snapshot,
    what_if::{Audit, Change, Forecast, WhatIfError},
};
use weft_proto::NodeName;

use super::{Reply, request::Args};
use crate::{Error, runtime::Handle};

const MAX_CHANGES: usize = 1024;
const MAX_WEB_ROUTES: usize = 10_000;
/// The scheduler gives a thread with this niceness about a tenth of what it gives the routing thread.
const NICENESS: i32 = 10;

/// Each answer holds whole tables of routes, so one is worked out at a time.
static TURN: Semaphore = Semaphore::const_new(1);

/// The query string as pairs, since a change may be given several times.
type Pairs = Vec<(String, String)>;

struct Question {
    changes: Vec<Change>,
    from: Option<NodeName>,
    limit: usize,
}

impl Question {
    fn read(pairs: Pairs) -> Result<Self, Error> {
        let mut question = Self { changes: Vec::new(), from: None, limit: usize::MAX };
        for (name, value) in pairs {
            match name.as_str() {
                "from" => question.from = Some(value.parse().map_err(Error::invalid)?),
                "limit" => {
                    let wrong = |_| Error::invalid(format!("`limit` cannot be `{value:.80}`; give a number"));
                    question.limit = value.parse().map_err(wrong)?;
                }
                kind => question.changes.push(Change::parse(kind, &value).map_err(Error::invalid)?),
            }
        }
        if question.changes.len() > MAX_CHANGES {
            return Err(Error::invalid(format!("give at most {MAX_CHANGES} changes")));
        }
        Ok(question)
    }

    async fn answer(self, handle: &Handle) -> Reply<Forecast> {
        study(handle, move |snapshot| snapshot.what_if(&self.changes, self.from.as_ref(), self.limit)).await
    }
}

/// Runs `work` on a thread that gives way to those that route.
async fn study<T: Send + 'static>(
    handle: &Handle,
    work: impl FnOnce(&Snapshot) -> Result<T, WhatIfError> + Send + 'static,
) -> Reply<T> {
    let turn = TURN.acquire().await.map_err(Error::system)?;
    let (snapshot, (reply, answer)) = (handle.snapshot().await?, oneshot::channel());
    let run = move || {
        #[allow(unsafe_code)]
        // SAFETY: it takes no pointer. On Linux it applies to the calling thread alone.
        unsafe {
            libc::nice(NICENESS)
        };
        drop(reply.send(work(&snapshot)));
        // Only now, so that a client which hangs up cannot start a second one.
        drop(turn);
    };
    thread::Builder::new().name("weft-what-if".into()).spawn(run).map_err(Error::system)?;
    answer.await.map_err(Error::system)?.map(Json).map_err(Error::not_found)
}

/// What failures, drains and metrics would do together. It changes nothing
///
/// Each change may be repeated. A link is two nodes with a space between them, and stands for the interfaces of the
/// first that lead to the second. `a:eth0 b` names one of them.
#[utoipa::path(get, path = "/v1/what-if", responses((status = 200, body = Forecast)), params(
    ("fail-link" = Option<Vec<String>>, Query, description = "A link that fails."),
    ("fail-node" = Option<Vec<String>>, Query, description = "A node that fails."),
    ("drain" = Option<Vec<String>>, Query, description = "A node that is hard-drained."),
    ("soft-drain" = Option<Vec<String>>, Query, description = "A node that is softly drained."),
    ("undrain" = Option<Vec<String>>, Query, description = "A node whose drain ends."),
    ("drain-link" = Option<Vec<String>>, Query, description = "A link that its first node hard-drains."),
    ("soft-drain-link" = Option<Vec<String>>, Query, description = "A link that its first node drains softly."),
    ("undrain-link" = Option<Vec<String>>, Query, description = "A link whose drain its first node ends."),
    ("metric" = Option<Vec<String>>, Query, description = "A link and its new metric, such as `a b 50`."),
    ("from" = Option<String>, Query, description = "The node whose routes to show. By default this one."),
    ("limit" = Option<usize>, Query, description = "The most routes to list. The web listener gives at most 10000."),
))]
pub(super) async fn what_if(State(handle): State<Handle>, Args(pairs): Args<Pairs>) -> Reply<Forecast> {
    Question::read(pairs)?.answer(&handle).await
}

/// The same for the web listener, whose clients must not be able to make it hold a large reply.
pub(super) async fn brief_what_if(State(handle): State<Handle>, Args(pairs): Args<Pairs>) -> Reply<Forecast> {
    let question = Question::read(pairs)?;
    Question { limit: question.limit.min(MAX_WEB_ROUTES), ..question }.answer(&handle).await
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct AuditArgs {
    /// The node whose view to take. By default this one.
    #[param(value_type = Option<String>)]
    pub(crate) from: Option<NodeName>,
    /// The most unprotected routes to list.
    pub(crate) limit: Option<usize>,
}

/// The single points of failure, and the destinations with no standby next hop
#[utoipa::path(get, path = "/v1/audit", params(AuditArgs), responses((status = 200, body = Audit)))]
pub(super) async fn audit(State(handle): State<Handle>, Args(args): Args<AuditArgs>) -> Reply<Audit> {
    study(&handle, move |snapshot| snapshot.audit(args.from.as_ref(), args.limit.unwrap_or(usize::MAX))).await
}
