//! A few probes to each neighbour, once, to find out what it forwards.

use std::{
    io, thread,
    time::{Duration, Instant},
};

use super::{
    Echo, Target,
    socket::{Sockets, Way},
};

/// Probes that are still out are repeated at this interval, for this long.
const REPEAT: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(1);
const LOOK: Duration = Duration::from_millis(2);

/// Sends each target a probe of its size in bytes, and says which came back. `seed` must be random.
pub fn survey(probes: &[(Target, usize)], seed: u32) -> io::Result<Vec<bool>> {
    let (mut sockets, began) = (Sockets::open(true)?, Instant::now());
    let ways = probes.iter().map(|(target, _)| Way::find(target, None)).collect::<io::Result<Vec<_>>>()?;
    let (mut returned, mut next_round) = (vec![false; probes.len()], began);
    while returned.contains(&false) && began.elapsed() < PATIENCE {
        if next_round <= Instant::now() {
            next_round += REPEAT;
            for (number, (way, (_, size))) in
                ways.iter().zip(probes).enumerate().filter(|(at, _)| !returned[*at])
            {
                // One that cannot be sent does not come back, which is the answer.
                let _ = sockets.send(way, Echo { discriminator: seed, sent_us: number as u32 }, *size);
            }
        }
        thread::sleep(LOOK);
        for echo in sockets.receive(1 << 16).filter(|echo| echo.discriminator == seed) {
            if let Some(returned) = returned.get_mut(echo.sent_us as usize) {
                *returned = true;
            }
        }
    }
    Ok(returned)
}
