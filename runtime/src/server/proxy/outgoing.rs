//! A request body on its way to the upstream.

use std::{
    error::Error,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::body::Body;
use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use hyper_util::client::legacy;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

pub(super) struct Outgoing {
    body: Body,
    progress: Progress,
}

/// When the body last moved, and whether the client broke it off; `None` if there is no body.
#[derive(Clone)]
pub(super) struct Progress(Option<Arc<Mutex<(Instant, bool)>>>);

impl Outgoing {
    pub(super) fn new(body: Body) -> (Self, Progress) {
        let progress = Progress((!body.is_end_stream()).then(|| Arc::new(Mutex::new((Instant::now(), false)))));
        (Self { body, progress: progress.clone() }, progress)
    }
}

impl Progress {
    pub(super) fn broke(&self) -> bool {
        self.0.as_ref().is_some_and(|moved| moved.lock().1)
    }

    /// `None` once `limit` has passed with neither a reply nor any upload. A long upload is no stall.
    pub(super) async fn unless_stalled<T>(&self, limit: Duration, reply: impl Future<Output = T>) -> Option<T> {
        let (mut reply, mut since) = (pin!(reply), Instant::now());
        loop {
            match timeout_at(since + limit, &mut reply).await {
                Ok(reply) => return Some(reply),
                Err(_) => since = self.0.as_ref().map(|moved| moved.lock().0).filter(|moved| *moved > since)?,
            }
        }
    }
}

impl http_body::Body for Outgoing {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(moved) = &self.progress.0 {
            *moved.lock() = (Instant::now(), matches!(frame, Some(Err(_))));
        }
        // Trailers come after the chain has decided, and some servers merge them into the headers.
        Poll::Ready(frame.filter(|frame| !frame.as_ref().is_ok_and(Frame::is_trailers)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

fn has_cause<E: Error + 'static>(error: &legacy::Error, is_it: impl Fn(&E) -> bool) -> bool {
    std::iter::successors(error.source(), |&cause| cause.source()).any(|cause| cause.downcast_ref().is_some_and(&is_it))
}

pub(super) fn timed_out(error: &legacy::Error) -> bool {
    has_cause(error, |cause: &io::Error| cause.kind() == io::ErrorKind::TimedOut)
}

/// The upstream closed an open connection instead of replying.
pub(super) fn hung_up(error: &legacy::Error) -> bool {
    let reset = |cause: &io::Error| matches!(cause.kind(), io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe);
    !error.is_connect() && (has_cause(error, hyper::Error::is_incomplete_message) || has_cause(error, reset))
}
