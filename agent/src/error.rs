//! Why a request to the agent failed.

use weft_core::kvstore::{AreaError, Refusal};

/// A failed request, with a message that gives the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What kind of failure an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is wrong, and nothing of it was applied.
    Invalid,
    /// What it names does not exist.
    NotFound,
    /// It is past a limit on size.
    TooLarge,
    /// It is well-formed, and the store or the kernel refused it.
    Refused,
    /// The agent is busy or exiting.
    Unavailable,
    /// The system failed, as with a full disk.
    System,
}

impl Error {
    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn invalid(message: impl ToString) -> Self {
        ErrorKind::Invalid.because(message)
    }

    pub(crate) fn not_found(message: impl ToString) -> Self {
        ErrorKind::NotFound.because(message)
    }

    pub(crate) fn system(error: impl Into<anyhow::Error>) -> Self {
        ErrorKind::System.because(format!("{:#}", error.into()))
    }

    pub(crate) fn area(error: AreaError) -> Self {
        Self::invalid(error)
    }

    pub(crate) fn refused(refusal: Refusal) -> Self {
        let kind = match refusal {
            Refusal::Reserved | Refusal::KeyLength | Refusal::Invalid(_) => ErrorKind::Invalid,
            Refusal::ValueSize => ErrorKind::TooLarge,
            Refusal::NothingToRefresh => ErrorKind::NotFound,
            _ => ErrorKind::Refused,
        };
        kind.because(refusal)
    }

    pub(crate) fn exiting() -> Self {
        ErrorKind::Unavailable.because("the agent is exiting")
    }
}

impl ErrorKind {
    pub(crate) fn because(self, message: impl ToString) -> Error {
        Error { kind: self, message: message.to_string() }
    }
}
