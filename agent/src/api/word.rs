//! States and kinds as the JSON has them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One of `T`'s variants. A later agent may have more, and a client must still show what it says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Word<T> {
    Known(T),
    Other(String),
}

impl<T> From<T> for Word<T> {
    fn from(known: T) -> Self {
        Self::Known(known)
    }
}

impl<T: PartialEq> PartialEq<T> for Word<T> {
    fn eq(&self, other: &T) -> bool {
        matches!(self, Self::Known(known) if known == other)
    }
}

/// As in the JSON, without the quotes.
impl<T: Serialize> fmt::Display for Word<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[cfg(test)]
mod tests {
    use weft_core::kvstore::PeerState;

    use super::*;

    #[test]
    fn a_word_of_a_later_agent_is_kept_and_shown() {
        let words: Vec<Word<PeerState>> = serde_json::from_str(r#"["INITIALIZED", "DRAINING"]"#).unwrap();
        assert_eq!(words, [Word::Known(PeerState::Initialized), Word::Other("DRAINING".into())]);
        assert_eq!(format!("{:<12}{}", words[0], words[1]), "INITIALIZED DRAINING");
    }
}
