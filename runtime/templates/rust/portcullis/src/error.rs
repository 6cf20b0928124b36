//! The ways in which a call ends without an answer of its own.

/// Any other error becomes [`Error::Failed`] with `?`.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Its text goes to the operator's log, so put no secret in it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Error {
    /// The credential is of this guest's kind, and bad. The chain stops with 401.
    Reject(String),
    /// The guest could not tell. The chain moves on, and ends with 503 if nobody accepts.
    Unavailable(String),
    /// The guest broke. It has authenticated nobody.
    Failed(String),
}

/// Makes an [`Error::Reject`].
pub fn reject(reason: impl Into<String>) -> Error {
    Error::Reject(reason.into())
}

/// Makes an [`Error::Unavailable`].
pub fn unavailable(reason: impl Into<String>) -> Error {
    Error::Unavailable(reason.into())
}

impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Self {
        Self::Failed(error.to_string())
    }
}
