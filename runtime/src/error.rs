//! The library's error type.

use std::{fmt::Display, io};

use rustix::io::Errno;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why setting up, or changing tokens or guests, failed. Its text names the cause and holds no secret.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What a caller can do about an [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting, an argument or a guest is wrong; trying again will not help.
    Invalid,
    /// The caller may not do this.
    Forbidden,
    /// There is no such token, account or guest.
    NotFound,
    /// The name is taken.
    Conflict,
    /// The store or another dependency failed; trying again may help.
    Unavailable,
}

impl Error {
    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn invalid(message: impl Display) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(crate) fn not_found(message: impl Display) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub(crate) fn unavailable(message: impl Display) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    /// Says where the error happened: a field, an entry or a place in a file.
    pub(crate) fn at(self, place: impl Display) -> Self {
        Self::new(self.kind, format_args!("{place}: {}", self.message))
    }
}

/// An error with all its sources, since clients tend to keep the real cause in the last one.
pub(crate) fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    let mut parts: Vec<_> = std::iter::successors(Some(error), |e| e.source()).map(|e| e.to_string()).collect();
    parts.dedup();
    parts.join(": ")
}

/// The I/O errors among an error and its sources.
pub(crate) fn io_causes<'a>(error: &'a (dyn std::error::Error + 'static)) -> impl Iterator<Item = &'a io::Error> {
    std::iter::successors(Some(error), |error| error.source()).filter_map(|error| error.downcast_ref())
}

/// Whether this process ran short of file descriptors or memory.
pub(crate) fn is_exhaustion(error: &(dyn std::error::Error + 'static)) -> bool {
    let shortages = [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::NOBUFS];
    io_causes(error).filter_map(Errno::from_io_error).any(|errno| shortages.contains(&errno))
}
