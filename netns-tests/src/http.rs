//! An HTTP client that shares no code with the agent's.

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
    path::Path,
};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::PATIENCE;

/// What the API answered.
#[derive(Clone, Debug)]
pub struct Response {
    /// The status code.
    pub status: u16,
    /// The body.
    pub body: String,
}

impl Response {
    /// The body of a successful answer, as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        assert!((200..300).contains(&self.status), "{self:?}");
        serde_json::from_str(&self.body).unwrap()
    }
}

/// Speaks HTTP/1.0, whose answers are never chunked and end with the connection.
pub(crate) fn exchange(socket: &Path, method: &str, path: &str, body: &str) -> Result<Response> {
    let mut stream = UnixStream::connect(socket)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let kind = if body.is_empty() { "" } else { "Content-Type: application/json\r\n" };
    let head = format!(
        "{method} {path} HTTP/1.0\r\nHost: localhost\r\n{kind}Content-Length: {}\r\n\r\n",
        body.len()
    );
    // A server may answer and close before it has read all, so only the lack of an answer is a failure.
    let written = stream.write_all([&head, body].concat().as_bytes());
    let mut answer = Vec::new();
    let read = stream.read_to_end(&mut answer);
    let answer = String::from_utf8(answer)?;
    let (head, body) =
        answer.split_once("\r\n\r\n").with_context(|| format!("no answer ({written:?}, {read:?})"))?;
    Ok(Response { status: head.split(' ').nth(1).context("no status")?.parse()?, body: body.into() })
}
