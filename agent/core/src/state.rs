//! The format of the files in the state directory: a header with a version and a checksum, then one message.

use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use crate::intent::Intent;

const MAGIC: [u8; 4] = *b"WEFT";
/// New fields need no new format, since older readers skip them.
pub const FORMAT: u32 = 1;

/// Why a state file does not open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It is cut short, changed, or no state file.
    Damaged,
    /// It is whole, and in this later format.
    Newer(u32),
    /// It is whole, and holds a setting that this release does not have.
    Unknown,
}

/// The content of a file that holds `message`.
pub fn encode(message: &impl Message) -> Vec<u8> {
    seal(&message.encode_to_vec())
}

/// Puts the header before an encoded message.
pub fn seal(body: &[u8]) -> Vec<u8> {
    let checked = [&FORMAT.to_be_bytes(), body].concat();
    [&MAGIC[..], &xxh3_64(&checked).to_be_bytes(), &checked].concat()
}

/// The message in a file.
pub fn decode<M: Message + Default>(file: &[u8]) -> Result<M, Fault> {
    let (sum, checked) =
        file.strip_prefix(&MAGIC).and_then(<[u8]>::split_first_chunk).ok_or(Fault::Damaged)?;
    let whole = checked.split_first_chunk().filter(|_| u64::from_be_bytes(*sum) == xxh3_64(checked));
    match whole.map(|(format, body)| (u32::from_be_bytes(*format), body)) {
        Some((FORMAT, body)) => M::decode(body).map_err(|_| Fault::Unknown),
        Some((format, _)) if format > FORMAT => Err(Fault::Newer(format)),
        _ => Err(Fault::Damaged),
    }
}

/// What the file `state` holds.
pub fn decode_intent(file: &[u8]) -> Result<Intent, Fault> {
    Intent::from_wire(decode(file)?).ok_or(Fault::Unknown)
}

/// The content of the file `state`.
pub fn encode_intent(intent: &Intent) -> Vec<u8> {
    encode(&intent.to_wire())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::route::Drain;

    #[test]
    fn every_cut_and_every_flipped_bit_counts_as_damage() {
        let file = encode(&Intent { drain: Drain::Soft, ..Intent::default() }.to_wire());
        assert_eq!(decode_intent(&file).unwrap().drain, Drain::Soft);
        for at in 0..file.len() {
            assert_eq!(decode_intent(&file[..at]).unwrap_err(), Fault::Damaged);
            for bit in 0..8 {
                let mut flipped = file.clone();
                flipped[at] ^= 1 << bit;
                assert_eq!(decode_intent(&flipped).unwrap_err(), Fault::Damaged);
            }
        }
    }
}
