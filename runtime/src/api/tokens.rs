//! The token routes.

use axum::{
    Json,
    extract::{Path, State},
};
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Authenticated, default_count, state::ApiState};
use crate::{
    refusal::RefusalCode,
    store::TokenInfo,
    token::{Inspection, NewToken, TokenStatus},
    web::{
        body::{JsonBody, Query},
        error::{HttpError, HttpResult},
    },
};

/// A token's record; never the token.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct Token {
    id: String,
    /// `PERSONAL` or `SERVICE_ACCOUNT`.
    r#type: &'static str,
    name: String,
    description: Option<String>,
    actor_id: String,
    owner_id: String,
    created_at: i64,
    expires_at: Option<i64>,
    /// It may be up to a minute too early.
    last_used_at: Option<i64>,
}

impl From<TokenInfo> for Token {
    fn from(info: TokenInfo) -> Self {
        let TokenInfo { hash, kind, name, description, actor_id, owner_id, created_at, expires_at, last_used_at } =
            info;
        Self {
            id: hash.to_string(),
            r#type: kind.as_str(),
            name,
            description,
            actor_id,
            owner_id,
            created_at,
            expires_at,
            last_used_at,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "NewToken")]
pub(super) struct Create {
    name: String,
    description: Option<String>,
    /// Default: the caller.
    actor_id: Option<String>,
    /// Such as `1h`, `90d` (the default), `P30D` or `ONE_MONTH`.
    duration: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "IssuedToken")]
pub(super) struct Created {
    /// Shown only this once.
    access_token: String,
    #[serde(flatten)]
    record: Token,
}

pub(super) async fn create(
    Authenticated { tokens, .. }: Authenticated,
    JsonBody(new): JsonBody<Create>,
) -> HttpResult<(StatusCode, Json<Created>)> {
    let lifetime = new
        .duration
        .map(|text| text.parse())
        .transpose()
        .map_err(|cause| HttpError::bad_request(format!("duration: {cause}")))?;
    let actor_id = new.actor_id.unwrap_or_else(|| tokens.caller().id.clone());
    let issued = tokens.issue(NewToken { actor_id, name: new.name, description: new.description, lifetime }).await?;
    Ok((
        StatusCode::CREATED,
        Json(Created { access_token: issued.token.expose().to_owned(), record: issued.info.into() }),
    ))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub(super) struct List {
    /// Default: all that the caller may see.
    actor_id: Option<String>,
    #[serde(default)]
    start: u32,
    /// At most 1000.
    #[serde(default = "default_count")]
    #[schemars(range(max = crate::token::MAX_PAGE))]
    count: u32,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "TokenPage")]
pub(super) struct Page {
    tokens: Vec<Token>,
    start: u32,
    total: u64,
}

pub(super) async fn list(
    Authenticated { tokens, .. }: Authenticated,
    Query(list): Query<List>,
) -> HttpResult<Json<Page>> {
    let page = tokens.list(list.actor_id.as_deref(), list.start, list.count).await?;
    Ok(Json(Page { tokens: page.items.into_iter().map(Token::from).collect(), start: list.start, total: page.total }))
}

pub(super) async fn revoke_by_id(
    Authenticated { tokens, .. }: Authenticated,
    Path(id): Path<String>,
) -> HttpResult<StatusCode> {
    tokens.revoke(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Exactly one of the two.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub(super) struct Revoke {
    token: Option<String>,
    actor_id: Option<String>,
}

pub(super) async fn revoke(
    Authenticated { tokens, .. }: Authenticated,
    JsonBody(revoke): JsonBody<Revoke>,
) -> HttpResult<StatusCode> {
    match (revoke.token, revoke.actor_id) {
        (Some(token), None) => tokens.revoke_value(&token).await?,
        (None, Some(actor_id)) => tokens.revoke_actor(&actor_id).await?,
        _ => return Err(HttpError::bad_request("Give either `token` or `actorId`.")),
    }
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Inspect {
    token: String,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct Inspected {
    valid: bool,
    /// The code that a request with it is refused with.
    code: Option<&'static str>,
    reason: Option<String>,
    /// Present if the token is ours and well formed.
    claims: Option<Claims>,
    record: Option<Token>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Claims {
    id: String,
    actor_id: String,
    r#type: &'static str,
    version: &'static str,
    issued_at: Option<i64>,
    expires_at: Option<i64>,
}

pub(super) async fn inspect(
    api: State<ApiState>,
    Authenticated { tokens, .. }: Authenticated,
    JsonBody(inspect): JsonBody<Inspect>,
) -> HttpResult<Json<Inspected>> {
    let Inspection { status, claims, record } = tokens.inspect(&inspect.token).await?;
    let (code, reason) = match status {
        TokenStatus::Good(_) => None,
        TokenStatus::Unrecorded(_) if api.portcullis.config().upstream_keeps_tokens() => {
            Some((RefusalCode::InvalidCredentials, "only DataHub can tell whether this token is still good".to_owned()))
        }
        TokenStatus::Unrecorded(_) if api.portcullis.config().accepts_unrecorded_tokens() => None,
        TokenStatus::Unrecorded(actor) => Some((RefusalCode::InvalidCredentials, TokenStatus::no_record(&actor))),
        TokenStatus::NotOurs(why) => Some((RefusalCode::InvalidCredentials, why.to_owned())),
        TokenStatus::Rejected(rejection, reason) => Some((rejection.into(), reason)),
        TokenStatus::Unavailable(reason) => Some((RefusalCode::Unavailable, reason)),
    }
    .unzip();
    let claims = claims.map(|(id, claims)| Claims {
        id: id.to_string(),
        actor_id: claims.actor.id().to_owned(),
        r#type: claims.kind.as_str(),
        version: claims.version(),
        issued_at: claims.issued_at,
        expires_at: claims.expires_at,
    });
    Ok(Json(Inspected {
        valid: code.is_none(),
        code: code.map(RefusalCode::as_str),
        reason,
        claims,
        record: record.map(Token::from),
    }))
}
