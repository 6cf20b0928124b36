//! A guest call through the chain, beside plain wasmtime running the same guest on the same headers.

use std::collections::HashMap;

use http::HeaderMap;
use portcullis::{Guest, Portcullis};
use wasmtime::{
    Config, Engine, Store, StoreContextMut,
    component::{Component, ComponentType, Instance, InstancePre, Lift, Linker},
};

use crate::measure::{compare, headers, ratio, through};

#[derive(ComponentType, Lift, Clone, Copy)]
#[component(enum)]
#[repr(u8)]
#[expect(dead_code, reason = "made by lifting a guest's value")]
enum Kind {
    #[component(name = "user")]
    User,
    #[component(name = "service")]
    Service,
}

#[derive(ComponentType, Lift)]
#[component(record)]
#[expect(dead_code, reason = "lifted whole, as a real host would")]
struct Actor {
    kind: Kind,
    id: String,
    attributes: Vec<(String, String)>,
}

/// The default allocator, synchronous calls and fuel; no other limit, and no WASI.
struct Plain(InstancePre<()>);

impl Plain {
    fn new(component: &[u8], configs: HashMap<String, String>) -> wasmtime::Result<Self> {
        let engine = Engine::new(Config::new().consume_fuel(true))?;
        let mut linker = Linker::new(&engine);
        let get = move |_: StoreContextMut<'_, ()>, (key,): (String,)| Ok((configs.get(&key).cloned(),));
        let component = Component::new(&engine, component)?;
        linker.define_unknown_imports_as_traps(&component)?;
        let mut config = linker.allow_shadowing(true).instance("portcullis:auth/config@1.1.0")?;
        config.func_wrap("get", get)?;
        config.func_wrap("keys", |_, (): ()| Ok((Vec::<String>::new(),)))?;
        linker.instantiate_pre(&component).map(Self)
    }

    fn instantiate(&self) -> (Store<()>, Instance) {
        let mut store = Store::new(self.0.engine(), ());
        store.set_fuel(u64::MAX).unwrap();
        let instance = self.0.instantiate(&mut store).unwrap();
        (store, instance)
    }

    fn call((store, instance): &mut (Store<()>, Instance), headers: &HeaderMap) {
        let headers: Vec<_> = headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect();
        let function =
            instance.get_typed_func::<(&[(&str, &[u8])],), (Option<Actor>,)>(&mut *store, "authenticate").unwrap();
        assert_eq!(function.call(store, (&headers,)).unwrap().0.unwrap().id, "ada");
    }
}

/// The guest with a fresh instance for each call, with a reused one, and with its answers remembered.
async fn three_ways(guest: Guest) -> [Portcullis; 3] {
    let build = async |settings| Portcullis::builder().guest(guest.clone().settings(settings)).build().await.unwrap();
    [build("cache: off").await, build("isolation: reuse").await, build("cache: auto").await]
}

pub async fn run() {
    let component = std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../guests/api-key/api-key.wasm")).unwrap();
    let hash = hex::encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, b"a-key"));
    let request = [headers("x-api-key", "a-key")];
    let [fresh, reused, cached] = three_ways(Guest::new("rust", component.clone()).config(&hash, "ada")).await;
    let plain = Plain::new(&component, [(hash, "ada".to_owned())].into()).unwrap();
    let mut instance = plain.instantiate();
    let scan = wasmtime::PoolingAllocationConfig::is_pagemap_scan_available();
    let [plain_fresh, plain_reused, fresh, reused, _] = compare(
        &format!("The Rust API-key guest (pagemap scan: {scan})"),
        [
            ("plain wasmtime, fresh instance, default allocator", &mut async || {
                Plain::call(&mut plain.instantiate(), &request[0])
            }),
            ("plain wasmtime, reused instance", &mut async || Plain::call(&mut instance, &request[0])),
            ("through the chain, fresh instance", &mut through(&fresh, &request)),
            ("through the chain, reused instance", &mut through(&reused, &request)),
            ("through the chain, remembered answer", &mut through(&cached, &request)),
        ],
    )
    .await;
    ratio("plain fresh / ours", plain_fresh / fresh);
    ratio("our fresh / our reused", fresh / reused);
    ratio("our fresh / plain reused", fresh / plain_reused);

    if let Some(path) = std::env::var_os("PYTHON_GUEST") {
        let [fresh, reused, cached] =
            three_ways(Guest::new("python", std::fs::read(path).unwrap()).config("key", "a-key").config("user", "ada"))
                .await;
        let [fresh, _, cached] = compare(
            "The Python template",
            [
                ("through the chain, fresh instance", &mut through(&fresh, &request)),
                ("through the chain, reused instance", &mut through(&reused, &request)),
                ("through the chain, remembered answer", &mut through(&cached, &request)),
            ],
        )
        .await;
        ratio("fresh / remembered", fresh / cached);
    }
}
