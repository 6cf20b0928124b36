//! Readiness in gRPC's health protocol, for Envoy and Kubernetes.

use axum::{body::Body, response::Response};
use prost::Message;

use super::Operations;
use crate::{grpc, grpc_status::Code};

pub(crate) const GRPC_HEALTH_PATH: &str = "/grpc.health.v1.Health/Check";
/// The empty name stands for the whole server.
const SERVICES: [&str; 2] = ["", "envoy.service.auth.v3.Authorization"];
const SERVING: i32 = 1;
const NOT_SERVING: i32 = 2;

#[derive(Message)]
struct HealthCheckRequest {
    #[prost(string, tag = "1")]
    service: String,
}

#[derive(Message)]
struct HealthCheckResponse {
    #[prost(int32, tag = "1")]
    status: i32,
}

impl Operations {
    pub(crate) async fn grpc_health(&self, body: Body) -> Response {
        match grpc::read::<HealthCheckRequest>(body).await {
            Ok(request) if SERVICES.contains(&&*request.service) => {
                grpc::reply(&HealthCheckResponse { status: self.why_unready().map_or(SERVING, |_| NOT_SERVING) })
            }
            Ok(_) => grpc::failure(Code::NotFound, "There is no such service."),
            Err((_, why)) => grpc::failure(Code::InvalidArgument, why),
        }
    }
}
