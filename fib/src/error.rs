//! What can go wrong.

use std::io;

use crate::{StaticError, TxnRecord};

/// Why the FIB could not do what it was asked. A computed route that the kernel refuses is no error:
/// it is reported and retried.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FibError {
    /// A setting is unusable.
    #[error("fib.{setting}: {problem}")]
    Config {
        /// Its name in [`FibConfig`](crate::FibConfig).
        setting: &'static str,
        /// What is wrong, and how to mend it.
        problem: &'static str,
    },
    /// The kernel could not be reached or read.
    #[error("cannot {action}: {cause}")]
    Kernel {
        /// What was being done.
        action: &'static str,
        /// The system's error.
        cause: io::Error,
    },
    /// A static route or address is invalid.
    #[error(transparent)]
    Static(#[from] StaticError),
    /// The kernel refused part of an all-or-nothing transaction, and the rest was taken back.
    #[error("{}", .0.summary())]
    Reverted(Box<TxnRecord>),
    /// Something of ours is still in the kernel.
    #[error("cannot remove {key}: {reason}")]
    NotRemoved {
        /// The first such thing.
        key: String,
        /// The kernel's reason.
        reason: String,
    },
    /// The text names no key.
    #[error("{0:?} is not a key; write it like route/2001:db8::/32, group/1 or interface/2")]
    UnknownKey(String),
    /// The text names no descriptor.
    #[error("{name:?} is not a descriptor; use one of {known}")]
    UnknownDescriptor {
        /// What was given.
        name: String,
        /// The names that exist.
        known: String,
    },
}

impl FibError {
    pub(crate) fn kernel(action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Kernel { action, cause }
    }
}
