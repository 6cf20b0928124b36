//! Tells whether a connection is at work, and how long it has been waiting if not.
//!
//! hyper's own timer cannot tell the wait between requests from a request's head, and runs while a
//! reply is still in a buffer. Here a connection is at work from a request's head until the last
//! byte of the reply has left the machine, and no time limit applies meanwhile.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// For a TLS handshake, for a request's head, and for a new connection's first request.
pub(super) const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Activity {
    state: Mutex<State>,
    /// Whether the kernel still holds bytes for the client.
    has_unsent: Box<dyn Fn() -> bool + Send + Sync>,
}

struct State {
    /// How many [`Work`] values exist.
    work: usize,
    write_blocked: bool,
    is_http2: bool,
    awaiting: Awaiting,
    since: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaiting {
    FirstRequest,
    RestOfHead,
    NextRequest,
}

impl Activity {
    pub(super) fn new(has_unsent: impl Fn() -> bool + Send + Sync + 'static) -> Arc<Self> {
        let state = State {
            work: 0,
            write_blocked: false,
            is_http2: false,
            awaiting: Awaiting::FirstRequest,
            since: Instant::now(),
        };
        Arc::new(Self { state: Mutex::new(state), has_unsent: Box::new(has_unsent) })
    }

    /// Forgets the bytes of the TLS handshake, which were no part of a request.
    pub(super) fn await_first_request(&self) {
        let mut state = self.state.lock();
        (state.awaiting, state.since) = (Awaiting::FirstRequest, Instant::now());
    }

    pub(super) fn note_read(&self) {
        let mut state = self.state.lock();
        match state.awaiting {
            Awaiting::FirstRequest => state.awaiting = Awaiting::RestOfHead,
            // Between requests, HTTP/2 also sends pings and window updates.
            Awaiting::NextRequest if state.work == 0 && !state.is_http2 => {
                (state.awaiting, state.since) = (Awaiting::RestOfHead, Instant::now());
            }
            _ => {}
        }
    }

    pub(super) fn note_write(&self, blocked: bool) {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.write_blocked, blocked) && !blocked {
            state.since = Instant::now();
        }
    }

    pub(super) fn begin_request(self: &Arc<Self>, is_http2: bool) -> Work {
        let mut state = self.state.lock();
        (state.work, state.is_http2, state.awaiting) = (state.work + 1, is_http2, Awaiting::NextRequest);
        Work(self.clone())
    }

    /// Known from the first request on.
    pub(super) fn is_http2(&self) -> bool {
        self.state.lock().is_http2
    }

    /// Starts the idle time anew. A head that has begun keeps its deadline.
    pub(super) fn restart_idle_time(&self) {
        let mut state = self.state.lock();
        if state.awaiting != Awaiting::RestOfHead {
            (state.awaiting, state.since) = (Awaiting::NextRequest, Instant::now());
        }
    }

    /// Returns when a head has taken too long, or the next request has not begun within `idle_timeout`.
    pub(super) async fn timed_out(&self, idle_timeout: impl Fn() -> Duration) {
        loop {
            let (now, idle) = (Instant::now(), idle_timeout());
            // No deadline that is set during this sleep can fall inside it, so requests need not wake us.
            let next_look = now + idle.min(HEAD_TIMEOUT);
            match self.deadline(idle) {
                Some(deadline) if deadline > now => sleep_until(deadline.min(next_look)).await,
                Some(_) if (self.has_unsent)() => self.state.lock().since = now,
                Some(_) => return,
                None => sleep_until(next_look).await,
            }
        }
    }

    fn deadline(&self, idle: Duration) -> Option<Instant> {
        let state = self.state.lock();
        let limit = if state.awaiting == Awaiting::NextRequest { idle } else { HEAD_TIMEOUT };
        (state.work == 0 && !state.write_blocked).then(|| state.since + limit)
    }
}

/// Keeps a connection at work: held by a request, its body, and each piece of its reply.
pub(super) struct Work(Arc<Activity>);

impl Clone for Work {
    fn clone(&self) -> Self {
        self.0.state.lock().work += 1;
        Self(self.0.clone())
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.work -= 1;
        if state.work == 0 {
            state.since = Instant::now();
        }
    }
}
