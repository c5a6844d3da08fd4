//! Makes an agent look like a later one, by adding a field to every JSON object in its replies.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::net::{UnixListener, UnixStream},
    path::Path,
    thread,
};

use serde_json::Value;

pub(crate) const FIELD: &str = "added_later";

/// Listens on `socket` until this program ends.
pub(crate) fn start(socket: &Path, agent: &Path) {
    let (listener, agent) = (UnixListener::bind(socket).unwrap(), agent.to_owned());
    thread::spawn(move || {
        for client in listener.incoming() {
            let (client, agent) = (client.unwrap(), UnixStream::connect(&agent).unwrap());
            // A watcher hangs up when it has seen enough. Any other error fails the client's command.
            thread::spawn(move || relay(&client, &agent));
        }
    });
}

/// The first line and the headers, without the empty line after them.
fn read_head(stream: &mut impl BufRead) -> io::Result<Vec<String>> {
    stream.lines().take_while(|line| !line.as_ref().is_ok_and(String::is_empty)).collect()
}

fn content_length(header: &str) -> Option<u64> {
    header.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok()
}

fn relay(mut client: &UnixStream, mut agent: &UnixStream) -> io::Result<()> {
    let (mut request, mut reply) = (BufReader::new(client), BufReader::new(agent));
    let head = read_head(&mut request)?;
    let length = head.iter().find_map(|header| content_length(header)).unwrap_or(0);
    // In HTTP/1.0 a reply is never chunked, and may end with the connection.
    let mut whole = format!("{}\r\n\r\n", head.join("\r\n").replacen("HTTP/1.1", "HTTP/1.0", 1));
    request.take(length).read_to_string(&mut whole)?;
    agent.write_all(whole.as_bytes())?;

    let mut head = read_head(&mut reply)?;
    head.retain(|header| content_length(header).is_none());
    write!(client, "{}\r\n\r\n", head.join("\r\n"))?;
    for line in reply.lines() {
        let mut value = serde_json::from_str(&line?)?;
        add_field(&mut value);
        client.write_all(format!("{value}\n").as_bytes())?;
    }
    Ok(())
}

fn add_field(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.values_mut().for_each(add_field);
            fields.insert(FIELD.into(), 1.into());
        }
        Value::Array(elements) => elements.iter_mut().for_each(add_field),
        _ => {}
    }
}
