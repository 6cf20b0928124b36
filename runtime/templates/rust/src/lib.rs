use portcullis::{Actor, Request, Result, config, crypto, reject};

portcullis::guest!(authenticate);

fn authenticate(request: &Request) -> Result<Option<Actor>> {
    let Some(sent) = request.header_bytes("x-api-key") else { return Ok(None) };
    let (key, user) = (config::require("key")?, config::require("user")?);
    if !crypto::equal(sent, key) {
        return Err(reject("wrong API key"));
    }
    Ok(Some(Actor::user(user).attribute("via", "api-key")))
}

#[cfg(test)]
mod tests;
