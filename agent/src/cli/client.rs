//! Talks to the agent over its socket.

use std::{
    io::{self, Write},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{Method, Request, header};
use hyper_util::rt::TokioIo;
use serde::{Serialize, de::DeserializeOwned};
use tokio::net::UnixStream;
use weft_core::config::DEFAULT_SOCKET;

use super::output;
use crate::{
    api::{MAX_BODY_BYTES, Problem, WARNING_HEADER},
    runtime,
};

/// Longer than any request takes. It keeps a script from hanging on an agent that is stopped.
const PATIENCE: Duration = Duration::from_secs(120);

pub(super) struct Client {
    pub(super) socket: PathBuf,
    /// Whether to print replies as they are.
    pub(super) json: bool,
}

/// A request to the API.
pub(super) struct Call {
    method: Method,
    target: String,
    body: Vec<u8>,
}

impl Call {
    pub(super) fn new(method: Method, path: &str) -> Self {
        Self { method, target: path.into(), body: Vec::new() }
    }

    pub(super) fn get(path: &str) -> Self {
        Self::new(Method::GET, path)
    }

    pub(super) fn post(path: &str) -> Self {
        Self::new(Method::POST, path)
    }

    pub(super) fn args(self, args: impl Serialize) -> Result<Self> {
        Ok(Self { target: format!("{}?{}", self.target, serde_urlencoded::to_string(args)?), ..self })
    }

    pub(super) fn body(self, body: impl Serialize) -> Result<Self> {
        let body = serde_json::to_vec(&body)?;
        ensure!(
            body.len() <= MAX_BODY_BYTES,
            "a request may be at most {} MiB; split it",
            MAX_BODY_BYTES >> 20
        );
        Ok(Self { body, ..self })
    }
}

impl Client {
    /// Gives `take` each piece of a successful reply as it arrives.
    pub(super) fn stream(&self, call: Call, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        // Not an `io::Error`, which would pass for a closed pipe.
        let lost = |error| anyhow!("the agent hung up: {error}");
        runtime::block_on(async {
            let stream = UnixStream::connect(&self.socket).await.map_err(|error| self.unreachable(&error))?;
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(lost)?;
            tokio::spawn(connection);
            let request =
                Request::builder().method(call.method).uri(call.target).header(header::HOST, "localhost");
            let sent = sender.send_request(request.body(Full::new(Bytes::from(call.body)))?);
            let mut response = tokio::time::timeout(PATIENCE, sent)
                .await
                .ok()
                .context("the agent does not answer")?
                .map_err(lost)?;
            let status = response.status();
            if !status.is_success() {
                let body = response.collect().await.map_err(lost)?.to_bytes();
                bail!(
                    serde_json::from_slice(&body)
                        .map_or_else(|_| format!("the agent answered {status}"), |it: Problem| it.error)
                );
            }
            if let Some(warning) = response.headers().get(WARNING_HEADER) {
                // Not on standard output, which may be JSON.
                _ = writeln!(
                    io::stderr(),
                    "Warning: {}",
                    output::printable(&String::from_utf8_lossy(warning.as_bytes()))
                );
            }
            while let Some(frame) = response.frame().await {
                take(&frame.map_err(lost)?.into_data().unwrap_or_default())?;
            }
            Ok(())
        })
    }

    /// Gives `take` each line of an endless reply. It fails when that ends.
    pub(super) fn lines(&self, call: Call, mut take: impl FnMut(&str) -> Result<()>) -> Result<()> {
        let mut unread = Vec::new();
        self.stream(call, |piece| {
            unread.extend_from_slice(piece);
            let whole = unread.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
            str::from_utf8(unread.drain(..whole).as_slice())?.lines().try_for_each(&mut take)
        })?;
        anyhow::bail!("the agent has exited")
    }

    fn unreachable(&self, error: &io::Error) -> anyhow::Error {
        let remedy = match error.kind() {
            io::ErrorKind::PermissionDenied => "run as root, or join the socket's group",
            _ => "start the agent, or name its socket with --socket or WEFT_SOCKET",
        };
        // `lab exec` names a socket, so whoever has the usual one is outside any lab.
        let lab = (self.socket.as_os_str() == DEFAULT_SOCKET).then(super::lab::way_in).flatten();
        let lab = lab.map(|way| format!("; {way}")).unwrap_or_default();
        anyhow!("cannot reach an agent at {}: {error}; {remedy}{lab}", self.socket.display())
    }

    pub(super) fn bytes(&self, call: Call) -> Result<Vec<u8>> {
        let mut reply = Vec::new();
        self.stream(call, |piece| Ok(reply.write_all(piece)?)).map(|()| reply)
    }

    pub(super) fn fetch<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        parse(&self.bytes(call)?)
    }

    /// Prints the reply, as JSON or through `render`.
    pub(super) fn show<T: DeserializeOwned>(
        &self,
        call: Call,
        render: impl FnOnce(&T) -> Result<()>,
    ) -> Result<()> {
        if self.json { output::raw_json(&self.bytes(call)?) } else { render(&self.fetch(call)?) }
    }

    /// Like [`Self::show`], and `judge` then decides whether the command has failed.
    pub(super) fn show_and_judge<T: DeserializeOwned>(
        &self,
        call: Call,
        render: impl FnOnce(&T) -> Result<()>,
        judge: impl FnOnce(&T) -> Result<()>,
    ) -> Result<()> {
        let bytes = self.bytes(call)?;
        let reply = parse(&bytes)?;
        let printed = if self.json { output::raw_json(&bytes) } else { render(&reply) };
        judge(&reply).and(printed)
    }
}

fn parse<T: DeserializeOwned>(reply: &[u8]) -> Result<T> {
    serde_json::from_slice(reply)
        .context("cannot read the agent's reply; if it is another version, try --json")
}
