//! The interfaces of `portcullis:auth`.

use wasmtime::{StoreContextMut, component::Linker};

use super::{Host, clip};
use crate::{chain::Verdict, request::RequestLine};

type Context<'a> = StoreContextMut<'a, Host>;
type Part = fn(&RequestLine) -> &Option<String>;

pub(super) fn link(linker: &mut Linker<Host>) -> wasmtime::Result<()> {
    linker.instance("portcullis:auth/types@1.0.0")?;

    let mut config = linker.instance("portcullis:auth/config@1.0.0")?;
    config.func_wrap("get", |store: Context<'_>, (key,): (String,)| {
        Ok((store.data().grants.configs.get(&key).cloned(),))
    })?;
    config.func_wrap("keys", |store: Context<'_>, (): ()| {
        Ok((store.data().grants.configs.keys().cloned().collect::<Vec<_>>(),))
    })?;

    let mut request = linker.instance("portcullis:auth/request@1.0.0")?;
    let parts: [(&str, Part); 3] = [
        ("method", |line| &line.method),
        ("authority", |line| &line.authority),
        ("path-with-query", |line| &line.path_with_query),
    ];
    for (name, part) in parts {
        request.func_wrap(name, move |mut store: Context<'_>, (): ()| {
            store.data_mut().read_request_line = true;
            Ok((part(&store.data().line).clone(),))
        })?;
    }

    let mut verdict = linker.instance("portcullis:auth/verdict@1.0.0")?;
    verdict
        .func_wrap("reject", |store: Context<'_>, (reason,): (String,)| say(store, Verdict::invalid(clip(reason))))?;
    verdict.func_wrap("unavailable", |store: Context<'_>, (reason,): (String,)| {
        say(store, Verdict::Unavailable(clip(reason).into()))
    })
}

/// Nothing takes back a rejection.
fn say(mut store: Context<'_>, verdict: Verdict) -> wasmtime::Result<()> {
    let said = &mut store.data_mut().said;
    if !matches!(said, Some(Verdict::Reject(..))) {
        *said = Some(verdict);
    }
    Ok(())
}
