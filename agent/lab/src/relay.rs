//! Carries TCP connections from the host's loopback to the same address inside a node.

use std::{
    io,
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::Arc,
    thread,
    time::Duration,
};

use super::netns::Netns;

/// A browser opens six, so this serves several tabs. More wait in the listener's backlog.
const MAX_CONNECTIONS: usize = 32;
const IDLE_TIME: Duration = Duration::from_secs(60);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Relays the connections of `listener` into `netns` for as long as this process lives.
pub(super) fn start(listener: TcpListener, netns: Netns) -> io::Result<()> {
    let (address, listener) = (listener.local_addr()?, Arc::new(listener));
    for _ in 0..MAX_CONNECTIONS {
        let (listener, netns) = (listener.clone(), netns.clone());
        thread::Builder::new().name("relay".into()).spawn(move || {
            loop {
                match listener.accept() {
                    // The client learns of a failure from its closed connection.
                    Ok((client, _)) => _ = relay(&client, &netns, address),
                    Err(_) => thread::sleep(ACCEPT_RETRY),
                }
            }
        })?;
    }
    Ok(())
}

fn relay(mut client: &TcpStream, netns: &Netns, address: SocketAddr) -> io::Result<()> {
    let mut server = &netns.run(|| TcpStream::connect_timeout(&address, IDLE_TIME))??;
    for stream in [client, server] {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(IDLE_TIME))?;
    }
    // Only the server's silence ends a connection: a client that follows a stream has nothing to say.
    server.set_read_timeout(Some(IDLE_TIME))?;
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, move || {
            _ = io::copy(&mut client, &mut server);
            server.shutdown(Shutdown::Write)
        })?;
        _ = io::copy(&mut server, &mut client);
        _ = server.shutdown(Shutdown::Both);
        client.shutdown(Shutdown::Both)
    })
}
