//! The thread that serves the API, on the Unix socket and on the optional read-only TCP listener.

use std::{
    fs::{self, File, TryLockError},
    io,
    net::{IpAddr, TcpListener},
    os::unix::{
        fs::{FileTypeExt, PermissionsExt},
        net::{UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use axum::{
    Extension, Json, Router,
    extract::Request,
    http::{StatusCode, header, uri::Authority},
    middleware::{self, Next},
    response::IntoResponse,
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::{
    sync::{Semaphore, oneshot, watch},
    time::{Instant, timeout},
};

use super::Problem;
use crate::runtime::Handle;
use weft_core::config::Config;

const MAX_CONNECTIONS: u32 = 256;
const MAX_WEB_CONNECTIONS: u32 = 32;
/// Also how long an idle connection is kept.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// Anyone may reach the web listener, so none of its connections is kept for ever.
const WEB_LIFETIME: Duration = Duration::from_secs(60);
/// A request that took longer than a third of this was waiting, and not working.
const MAX_REST: Duration = Duration::from_secs(1);
/// How long the exit waits for responses that are being written.
const LAST_WORDS: Duration = Duration::from_millis(200);

/// The file that an agent holds locked for as long as it serves `socket`.
pub(crate) fn lock_path(socket: &Path) -> PathBuf {
    let mut path = socket.as_os_str().to_owned();
    path.push(".lock");
    path.into()
}

/// The right to a socket's path. The socket goes with it.
struct Claim {
    path: PathBuf,
    _lock: File,
}

impl Drop for Claim {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.path));
    }
}

pub(crate) struct Listeners {
    claim: Claim,
    unix: UnixListener,
    web: Option<TcpListener>,
    hosts: Vec<String>,
}

impl Listeners {
    /// `socket` takes the place of the config's.
    pub(crate) fn bind(config: &Config, socket: Option<&Path>) -> Result<Self> {
        let path = &std::path::absolute(socket.unwrap_or(&config.socket))?;
        let shown = path.display();
        let cannot = || format!("cannot listen on {shown}; set `socket` to a place that this user may write");
        path.parent().map(fs::create_dir_all).transpose().with_context(cannot)?;
        let lock = File::options().create(true).append(true).open(lock_path(path)).with_context(cannot)?;
        if matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) || UnixStream::connect(path).is_ok() {
            bail!("another agent is using {shown}; stop it, or give this one its own `socket`");
        }
        if let Ok(found) = path.symlink_metadata() {
            ensure!(
                found.file_type().is_socket(),
                "{shown} exists and is not a socket; move it, or set `socket`"
            );
            fs::remove_file(path).with_context(cannot)?;
        }
        let claim = Claim { path: path.clone(), _lock: lock };
        let listen = || -> io::Result<Socket> {
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            socket.bind(&SockAddr::unix(path)?)?;
            // Nobody can connect before `listen`, whatever the umask has allowed.
            fs::set_permissions(path, fs::Permissions::from_mode(0o660))?;
            socket.listen(1024).map(|()| socket)
        };
        let unix = listen().with_context(cannot)?.into();
        let web = config.web.listen.map(|address| {
            (TcpListener::bind(address)
                .and_then(|listener| listener.set_nonblocking(true).map(|()| listener)))
            .with_context(|| format!("cannot listen on {address}; change `listen` under [web]"))
        });
        Ok(Self { claim, unix, web: web.transpose()?, hosts: config.web.hosts.clone() })
    }

    pub(crate) fn serve(self, handle: Handle) -> Result<Server> {
        let Self { claim, unix, web, hosts } = self;
        let ((open, closing), (ended, end)) = (watch::channel(()), oneshot::channel::<()>());
        let socket = Extension(super::config::Socket(claim.path.as_path().into()));
        let serve = async move {
            let (unix, web) = (
                tokio::net::UnixListener::from_std(unix)?,
                web.map(tokio::net::TcpListener::from_std).transpose()?,
            );
            if let Some(web) = web {
                let handle = handle.clone();
                let routes = move || {
                    checking_host(
                        super::finish(taking_turns(super::web()), handle.clone()),
                        hosts.clone().into(),
                    )
                };
                tokio::spawn(accept(web, routes, (MAX_WEB_CONNECTIONS, Some(WEB_LIFETIME)), closing.clone()));
            }
            accept(
                unix,
                || super::finish(super::everything().layer(socket.clone()), handle.clone()),
                (MAX_CONNECTIONS, None),
                closing,
            )
            .await;
            Ok(())
        };
        thread::Builder::new().name("weft-api".into()).spawn(move || {
            if let Err(error) = crate::runtime::block_on(serve) {
                tracing::error!("the API cannot start: {error:#}");
            }
            drop(ended);
        })?;
        Ok(Server { _claim: claim, open, end })
    }
}

pub(crate) struct Server {
    _claim: Claim,
    open: watch::Sender<()>,
    end: oneshot::Receiver<()>,
}

impl Server {
    pub(crate) async fn shut_down(self) {
        drop(self.open);
        _ = timeout(LAST_WORDS * 2, self.end).await;
    }
}

/// Serves `limit` connections at a time until the exit. An agent that nobody asks never builds its routes.
async fn accept(
    mut listener: impl axum::serve::Listener,
    routes: impl Fn() -> Router,
    (limit, lifetime): (u32, Option<Duration>),
    mut closing: watch::Receiver<()>,
) {
    let (slots, mut router) = (Arc::new(Semaphore::new(limit as usize)), None);
    loop {
        let next = async { (slots.clone().acquire_owned().await, listener.accept().await) };
        let (slot, (stream, _)) = tokio::select! {
            accepted = next => accepted,
            _ = closing.changed() => break,
        };
        let (service, mut closing) =
            (TowerToHyperService::new(router.get_or_insert_with(&routes).clone()), closing.clone());
        tokio::spawn(async move {
            let mut http = hyper::server::conn::http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).max_buf_size(128 << 10);
            let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
            tokio::select! {
                _ = &mut connection => return,
                _ = closing.changed() => {}
                () = tokio::time::sleep(lifetime.unwrap_or_default()), if lifetime.is_some() => {}
            }
            connection.as_mut().graceful_shutdown();
            _ = timeout(HEADER_TIMEOUT, connection).await;
            drop(slot);
        });
    }
    _ = timeout(LAST_WORDS, slots.acquire_many(limit)).await;
}

/// Answers one request at a time, and rests after each, so that the web's clients together get about a quarter
/// at most of any of the agent's threads.
fn taking_turns(routes: Router<Handle>) -> Router<Handle> {
    let next_turn = Arc::new(tokio::sync::Mutex::new(Instant::now()));
    routes.layer(middleware::from_fn(move |request: Request, next: Next| {
        let next_turn = next_turn.clone();
        async move {
            let mut turn = next_turn.lock_owned().await;
            tokio::time::sleep_until(*turn).await;
            // A client that hangs up has still used its turn.
            let answer = tokio::spawn(async move {
                let (began, response) = (Instant::now(), next.run(request).await);
                *turn = Instant::now() + (began.elapsed() * 3).min(MAX_REST);
                response
            });
            answer.await.map_err(|_| crate::Error::exiting())
        }
    }))
}

/// A page on another site can point its own name at this address. It cannot make the browser hide that name.
fn checking_host(routes: Router, hosts: Arc<[String]>) -> Router {
    routes.layer(middleware::from_fn(move |request: Request, next: Next| {
        let host =
            request.headers().get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let allowed = host.is_some_and(|host| is_allowed(host.host(), &hosts));
        async move {
            let error = "this Host is not allowed; add it to `hosts` under [web]".into();
            if allowed {
                next.run(request).await
            } else {
                (StatusCode::FORBIDDEN, Json(Problem { error })).into_response()
            }
        }
    }))
}

fn is_allowed(host: &str, hosts: &[String]) -> bool {
    let is_address = host.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>().is_ok();
    is_address
        || hosts.iter().map(String::as_str).chain(["localhost"]).any(|name| name.eq_ignore_ascii_case(host))
}
