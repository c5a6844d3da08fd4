//! Runs an agent in this process, announces it in the KvStore, and prints who else comes and goes.
//!
//! ```text
//! cargo build --example roster
//! printf 'interfaces = []\ninsecure = true\nsocket = "roster.sock"\nstate_dir = "roster"\n' > /tmp/roster.toml
//! unshare --map-root-user --net target/debug/examples/roster /tmp/roster.toml 5
//! ```
//!
//! The last argument is how many seconds to stay.

use std::{env, error::Error, time::Duration};

use weft::{Agent, Event};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let usage = "usage: roster CONFIG SECONDS";
    let config = env::args().nth(1).ok_or(usage)?;
    let stay = Duration::from_secs(env::args().nth(2).ok_or(usage)?.parse()?);

    let agent = Agent::start(config)?;
    agent.initialized().await?;
    let store = agent.store(None).await?;
    let mut roster = store.watch_prefix("roster/").await?;
    // The agent refreshes the key, so it is gone at most three seconds after this process.
    store.persist(&format!("roster/{}", std::process::id()), "ready", Duration::from_secs(3)).await?;

    let follow = async {
        while let Some(event) = roster.recv().await {
            match event {
                Event::Value(entry) => println!("{} is {}", entry.originator, entry.value.escape_ascii()),
                Event::Expired(entry) => println!("{} is gone", entry.originator),
                _ => {}
            }
        }
    };
    _ = tokio::time::timeout(stay, follow).await;
    Ok(agent.stop().await?)
}
