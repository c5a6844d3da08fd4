//! A value as a change to its last version. One link of a spine with hundreds then costs tens of bytes.

use bytes::Bytes;
use weft_proto::wire::kvstore::{Patch, Value};
use xxhash_rust::xxh3::xxh3_64;

use super::key::MAX_VALUE_BYTES;

/// A peer that lacks the last version must ask for the value, so a patch has to save this many bytes.
const LEAST_SAVING: usize = 256;

/// How many bytes at each end a value shares with its last version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Shared {
    head: u32,
    tail: u32,
}

impl Shared {
    pub(crate) fn between(old: &[u8], new: &[u8]) -> Self {
        let head = old.iter().zip(new).take_while(|(a, b)| a == b).count();
        let tail = old[head..].iter().rev().zip(new[head..].iter().rev()).take_while(|(a, b)| a == b).count();
        if head + tail < LEAST_SAVING {
            Self::default()
        } else {
            Self { head: head as u32, tail: tail as u32 }
        }
    }

    /// Replaces the bytes of `value` with a patch, if that is worth it.
    pub(crate) fn shorten(self, value: &mut Value) {
        let Self { head, tail } = self;
        if let Some(whole) = value.value.take_if(|_| self != Self::default()) {
            value.patch =
                Some(Patch { head, middle: whole.slice(head as usize..whole.len() - tail as usize), tail });
        }
    }
}

/// The bytes of `value`, if it has a patch that fits `old`. The hash shows whether it does.
pub(crate) fn apply(value: &Value, old: &[u8]) -> Option<Bytes> {
    let Patch { head, middle, tail } = value.patch.as_ref()?;
    let (start, rest) = old.split_at_checked(*head as usize)?;
    let new = [start, middle, &rest[rest.len().checked_sub(*tail as usize)?..]].concat();
    (new.len() <= MAX_VALUE_BYTES && xxh3_64(&new) == value.hash).then(|| new.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_patch_gives_the_new_value_from_the_old_and_nothing_from_another() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let old = Vec::from_iter((0..rng.usize(400..800)).map(|_| rng.u8(..2)));
            let (at, mut new) = (rng.usize(..=old.len() - 100), old.clone());
            new.splice(at..at + rng.usize(..=100), vec![1; rng.usize(..100)]);
            let mut value =
                Value { hash: xxh3_64(&new), value: Some(new.clone().into()), ..Value::default() };
            Shared::between(&old, &new).shorten(&mut value);
            assert!(value.value.is_none() && value.patch.as_ref().unwrap().middle.len() < 100);
            assert_eq!(apply(&value, &old), Some(new.into()));
            assert_eq!([apply(&value, &vec![7; old.len()]), apply(&value, &[])], [None, None]);
        }
    }
}
