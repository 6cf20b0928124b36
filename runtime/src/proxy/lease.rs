//! Ends a WebSocket or a stream when the token that opened it no longer holds.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use axum::body::Body;
use bytes::Bytes;
use http::HeaderValue;
use http_body::{Body as _, Frame};

use crate::{
    actor::Actor,
    chain::{Identity, Stage},
    clock::now_ms,
    refusal::RefusalCode,
    request::Request,
    runtime::Portcullis,
    token::WatchedToken,
};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);

/// The conditions under which an exchange with the upstream may continue.
#[derive(Clone)]
pub(super) struct Lease {
    token: Option<WatchedToken>,
    ends_at_ms: Option<i64>,
    actor: Actor,
    request_id: HeaderValue,
}

impl Lease {
    /// `None` if nothing can end it. `request` must be as the chain saw it.
    pub(super) fn new(
        portcullis: &Portcullis,
        request: &Request<'_>,
        identity: &Identity,
        request_id: &HeaderValue,
        ends_on_expiry: bool,
    ) -> Option<Self> {
        let token = request.own_token().filter(|_| identity.entry.stage == Stage::Token);
        let verifier = &portcullis.token_service().verifier;
        let token = token.and_then(|token| WatchedToken::new(verifier, token, !identity.provisional));
        let expiry = token.as_ref().and_then(WatchedToken::expires_at_ms).or(identity.expires_at_ms);
        let ends_at_ms = expiry.filter(|_| ends_on_expiry);
        (token.is_some() || ends_at_ms.is_some()).then(|| Self {
            token,
            ends_at_ms,
            actor: identity.actor.clone(),
            request_id: request_id.clone(),
        })
    }

    pub(super) fn why_ended(&self) -> Option<RefusalCode> {
        let expired = self.ends_at_ms.filter(|end| now_ms() >= *end).map(|_| RefusalCode::Expired);
        self.token.as_ref().and_then(WatchedToken::fault).or(expired)
    }

    pub(super) async fn end(self) {
        loop {
            tokio::time::sleep(LOOK_INTERVAL).await;
            if let Some(code) = self.why_ended() {
                let (actor, request_id) = (self.actor.id(), self.request_id.to_str().ok());
                return tracing::info!(code = code.as_str(), actor, request_id, "ended an open connection");
            }
        }
    }

    /// Makes a body of unknown length end with the lease. It ends with an error, so that nobody takes a part for the
    /// whole, unless `may_just_end` is true. A body that states its length was allowed as a whole, and is left alone.
    pub(super) fn limit(lease: Option<&Self>, body: Body, may_just_end: bool) -> Body {
        match lease.filter(|_| body.size_hint().exact().is_none() && !body.is_end_stream()) {
            Some(lease) => Body::new(Leased { body, end: Some(Box::pin(lease.clone().end())), may_just_end }),
            None => body,
        }
    }
}

struct Leased {
    body: Body,
    /// `None` once the lease has ended.
    end: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    may_just_end: bool,
}

impl http_body::Body for Leased {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        if self.end.take_if(|end| end.as_mut().poll(context).is_ready()).is_some() {
            self.body = Body::empty();
            return Poll::Ready((!self.may_just_end).then(|| Err(axum::Error::new("its token no longer holds"))));
        }
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
