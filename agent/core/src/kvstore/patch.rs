//! A value as a change to its last version. Each link that changes at a spine with hundreds then costs a few bytes.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use weft_proto::{
    Map,
    wire::kvstore::{Patch, Piece, Value},
};
use xxhash_rust::xxh3::xxh3_64;

use super::key::{Lane, MAX_VALUE_BYTES};

/// A peer that lacks the last version must ask for the value, so a patch has to save this many bytes.
const LEAST_SAVING: usize = 256;
/// About what a piece takes on the wire, besides its new bytes.
const PIECE_BYTES: usize = 8;
/// The length by which a run of the last version is recognized.
const BLOCK: usize = 16;
/// The most bytes that are searched for such runs.
const MAX_SEARCHED: usize = 64 << 10;

/// So many `new` bytes, and then bytes of the last version.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Run {
    new: usize,
    old: Range<usize>,
}

/// What a value shares with its last version, if a patch is worth it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Shared(Option<Arc<[Run]>>);

fn common<'a>(old: impl Iterator<Item = &'a u8>, new: impl Iterator<Item = &'a u8>) -> usize {
    old.zip(new).take_while(|(a, b)| a == b).count()
}

/// The runs that make up the start of `new` from `old[within]`, which gives no more bytes than it has.
fn search(old: &[u8], within: Range<usize>, new: &[u8]) -> Vec<Run> {
    let blocks = old[within.clone()].chunks_exact(BLOCK).enumerate().rev();
    let blocks: Map<&[u8], usize> = blocks.map(|(n, block)| (block, within.start + n * BLOCK)).collect();
    let (mut runs, mut left, mut done, mut at) = (Vec::new(), within.len(), 0, 0);
    while let Some(block) = new.get(at..at + BLOCK) {
        let Some(&found) = blocks.get(block) else {
            at += 1;
            continue;
        };
        let before = common(old[..found].iter().rev(), new[done..at].iter().rev());
        let after = common(old[found..].iter(), new[at..].iter());
        let Some(rest) = left.checked_sub(before + after) else { break };
        runs.push(Run { new: at - before - done, old: found - before..found + after });
        (left, done, at) = (rest, at + after, at + after);
    }
    runs
}

impl Shared {
    /// Only adjacencies change in many places at once. Other values are compared at their ends.
    pub(crate) fn between(key: &str, old: &[u8], new: &[u8]) -> Self {
        if old.len().min(new.len()) < LEAST_SAVING {
            return Self::default();
        }
        let head = common(old.iter(), new.iter());
        let tail = common(old[head..].iter().rev(), new[head..].iter().rev());
        let (within, middle) = (head..old.len() - tail, &new[head..new.len() - tail]);
        let is_searched = Lane::of(key) == Lane::Adjacency && within.len().max(middle.len()) <= MAX_SEARCHED;
        let mut runs = if is_searched { search(old, within.clone(), middle) } else { Vec::new() };
        let covered: usize = runs.iter().map(|run| run.new + run.old.len()).sum();
        runs.insert(0, Run { new: 0, old: 0..head });
        runs.push(Run { new: middle.len() - covered, old: within.end..old.len() });
        Self::if_it_pays(runs)
    }

    fn if_it_pays(runs: Vec<Run>) -> Self {
        let copied: usize = runs.iter().map(|run| run.old.len()).sum();
        Self((copied >= LEAST_SAVING + PIECE_BYTES * runs.len()).then(|| runs.into()))
    }

    pub(crate) fn is_nothing(&self) -> bool {
        self.0.is_none()
    }

    /// Replaces the bytes of `value` with a patch, if that is worth it.
    pub(crate) fn shorten(&self, value: &mut Value) {
        let Some(runs) = &self.0 else { return };
        let Some(whole) = value.value.take() else { return };
        let mut at = 0;
        let piece = |run: &Run| {
            let new = whole.slice(at..at + run.new);
            at += run.new + run.old.len();
            Piece { new, offset: run.old.start as u32, length: run.old.len() as u32 }
        };
        value.patch = Some(Patch { pieces: runs.iter().map(piece).collect() });
    }
}

/// The bytes of `value` and what they share with `old`, if it has a patch that fits. The hash shows whether it does.
pub(crate) fn apply(value: &Value, old: &[u8]) -> Option<(Bytes, Shared)> {
    let pieces = &value.patch.as_ref()?.pieces;
    let copied: u64 = pieces.iter().map(|piece| u64::from(piece.length)).sum();
    let copied = usize::try_from(copied).ok().filter(|&copied| copied <= old.len())?;
    let length = copied + pieces.iter().map(|piece| piece.new.len()).sum::<usize>();
    let (mut new, mut runs) =
        (Vec::with_capacity(Some(length).filter(|&it| it <= MAX_VALUE_BYTES)?), Vec::new());
    for piece in pieces {
        let range = piece.offset as usize..piece.offset.checked_add(piece.length)? as usize;
        new.extend_from_slice(&piece.new);
        new.extend_from_slice(old.get(range.clone())?);
        runs.push(Run { new: piece.new.len(), old: range });
    }
    (xxh3_64(&new) == value.hash).then(|| (new.into(), Shared::if_it_pays(runs)))
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    fn patched(key: &str, old: &[u8], new: &[u8]) -> Value {
        let mut value = Value { hash: xxh3_64(new), value: Some(new.to_vec().into()), ..Value::default() };
        Shared::between(key, old, new).shorten(&mut value);
        value
    }

    #[test]
    fn a_patch_gives_the_new_value_from_the_old_and_nothing_from_another() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let symbols = rng.choice([2, 255]).unwrap();
            let old = Vec::from_iter((0..rng.usize(1000..3000)).map(|_| rng.u8(..symbols)));
            let (key, edits) = if rng.bool() { ("adj:a", rng.usize(1..8)) } else { ("user", 1) };
            let mut new = old.clone();
            for _ in 0..edits {
                let at = rng.usize(..=new.len() - 40);
                new.splice(at..at + rng.usize(..=40), vec![1; rng.usize(..40)]);
            }
            let value = patched(key, &old, &new);
            assert!(value.value.is_none() && (symbols == 2 || value.encoded_len() < 40 + 80 * edits));
            let (bytes, shared) = apply(&value, &old).unwrap();
            assert_eq!((bytes, shared), (new.clone().into(), Shared::between(key, &old, &new)));
            assert_eq!([apply(&value, &vec![255; old.len()]), apply(&value, &[])], [None, None]);
        }
    }

    #[test]
    fn a_patch_copies_no_more_than_the_old_value_has() {
        let old = Vec::from_iter((0..1000u32).flat_map(u32::to_be_bytes));
        let new = [&[7][..], &old, &old, &[7]].concat();
        assert_eq!(apply(&patched("adj:a", &old, &new), &old).unwrap().0, new);

        let pieces = vec![Piece { new: Bytes::new(), offset: 0, length: 4000 }; 2];
        let doubled =
            Value { hash: xxh3_64(&old.repeat(2)), patch: Some(Patch { pieces }), ..Value::default() };
        assert_eq!(apply(&doubled, &old), None);
    }
}
