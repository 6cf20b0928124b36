//! Accepts an issuer's JWTs, and tells its people from its machines, which the `oidc` entry does not.
//!
//! configs: `keys` is the URL of the issuer's key set. `issuer` and `audience` are what its tokens must say.

use portcullis::{Actor, Request, Result, config, jwt, reject};

portcullis::guest!(authenticate, init);

fn init() -> Result<()> {
    ["keys", "issuer", "audience"].into_iter().try_for_each(|key| config::require(key).map(drop))
}

fn authenticate(request: &Request) -> Result<Option<Actor>> {
    let Some(token) = request.bearer() else { return Ok(None) };
    let (keys, issuer) = (config::require("keys")?, config::require("issuer")?);
    let audience = jwt::Audience::OneOf(&[&config::require("audience")?]);
    let Some(claims) = jwt::verify(token, &keys, &[&issuer], audience)? else { return Ok(None) };
    let id = claims["sub"].as_str().ok_or(reject("the token has no subject"))?;
    // A client that acts for itself is the subject of its own token (RFC 9068, section 2.2).
    let actor = if claims["client_id"] == id { Actor::service(id) } else { Actor::user(id) };
    let scopes: Option<Vec<_>> = claims["scope"].as_str().map(|scope| scope.split(' ').collect());
    Ok(Some(actor.attribute("email", &claims["email"]).attribute("scopes", scopes)))
}
