//! The HTTP server: forward auth, the reverse proxy, the API, sign-in and the console.

pub(crate) mod api;
mod body;
mod check;
mod graphql;
pub(crate) mod listener;
pub(crate) mod local;
pub(crate) mod login;
mod metrics;
mod original;
mod problem;
mod proxy;
mod ui;
mod unread;

use std::sync::Arc;

use axum::{
    Router,
    body::Body,
    response::{IntoResponse, Response},
};
use http::StatusCode;

use tokio::sync::Semaphore;
use tower_service::Service;

use self::{listener::Peer, login::Login, problem::Problem, proxy::Proxy, unread::Drained};
use crate::{Portcullis, config::Config, error::Result, excluded::below};

/// Each holds its component in memory until it has compiled.
const MAX_UPLOADS: usize = 8;

/// What the routes share.
pub(crate) struct App {
    portcullis: Portcullis,
    login: Login,
    uploads: Arc<Semaphore>,
}

pub(crate) struct Server {
    app: Arc<App>,
    router: Router,
    proxy: Option<Proxy>,
    trust_forwarded_headers: bool,
}

impl Server {
    pub(crate) fn new(portcullis: Portcullis, config: &Config) -> Result<Self> {
        let proxy = config
            .file
            .upstream
            .as_ref()
            .map(Proxy::new)
            .transpose()
            .map_err(|error| config.blame("upstream", error))?;
        let app = Arc::new(App {
            login: Login::new(config, &portcullis)?,
            portcullis,
            uploads: Semaphore::new(MAX_UPLOADS).into(),
        });
        let router = api::routes()
            .merge(login::routes())
            .merge(ui::routes())
            .fallback(async || Problem::new(StatusCode::NOT_FOUND, "There is no such route; see /_auth/openapi.json."))
            .method_not_allowed_fallback(async || {
                Problem::new(StatusCode::METHOD_NOT_ALLOWED, "This route does not take this method.")
            })
            .with_state(app.clone());
        Ok(Self { app, router, proxy, trust_forwarded_headers: config.file.forward_auth.trust_forwarded_headers })
    }

    /// The hot routes are matched here, ahead of the router and its allocations.
    async fn handle(&self, request: http::Request<Drained>, peer: &Arc<Peer>) -> Response {
        let portcullis = &self.app.portcullis;
        if request.uri().path() == "/_auth/check" {
            return check::forward_auth(portcullis, request.into_parts().0, self.trust_forwarded_headers).await;
        }
        // Boxed, so that every check does not carry the state of these futures.
        Box::pin(self.handle_other(request, peer)).await
    }

    async fn handle_other(&self, mut request: http::Request<Drained>, peer: &Arc<Peer>) -> Response {
        let portcullis = &self.app.portcullis;
        let path = request.uri().path();
        if below(path, check::ENVOY_PREFIX).is_some() {
            return check::envoy(portcullis, request.into_parts().0).await;
        }
        if below(path, "/_auth").is_some() || path == api::SESSION_ROUTE {
            return self.route(request.map(Body::new), peer).await;
        }
        if self.proxy.as_ref().is_some_and(|proxy| !proxy.is_datahub()) {
            return self.pass_on(request.map(Body::new), None, peer).await;
        }

        let target = proxy::datahub_target(request.uri());
        if matches!(target.path(), "/logIn" | "/logOut" | api::SESSION_ROUTE) {
            *request.uri_mut() = target.into();
            return self.route(request.map(Body::new), peer).await;
        }
        if !graphql::is_endpoint(target.path()) {
            return self.pass_on(request.map(Body::new), Some(target), peer).await;
        }
        match Box::pin(graphql::answer(portcullis, request.map(Body::new), self.proxy.is_some().then(|| target.path())))
            .await
        {
            Ok(graphql::Answer::Here(response)) => response,
            Ok(graphql::Answer::Upstream(request, admitted)) => match &self.proxy {
                Some(proxy) => proxy.forward(portcullis, request, Some(target), admitted, peer).await,
                None => unreachable!("without an upstream, every operation is answered here"),
            },
            Err(problem) => problem.into_response(),
        }
    }

    async fn pass_on(
        &self,
        request: http::Request<Body>,
        target: Option<http::uri::PathAndQuery>,
        peer: &Arc<Peer>,
    ) -> Response {
        match &self.proxy {
            Some(proxy) => proxy.handle(&self.app.portcullis, request, target, peer).await,
            None => self.route(request, peer).await,
        }
    }

    /// Our own routes.
    pub(crate) async fn route(&self, mut request: http::Request<Body>, peer: &Arc<Peer>) -> Response {
        request.extensions_mut().insert(peer.clone());
        let Ok(mut response) = self.router.clone().call(request).await;
        ui::protect(response.headers_mut());
        response
    }
}
