//! The API-key guest's work as a proxy-wasm filter: hash the key, look it up, and answer with the
//! identity headers. Its one shared instance lets it parse its settings once and keep raw hashes.

use std::{collections::HashMap, rc::Rc};

use proxy_wasm::{
    traits::{Context, HttpContext, RootContext},
    types::{Action, ContextType},
};
use sha2::{Digest, Sha256};

proxy_wasm::main! {{
    proxy_wasm::set_root_context(|_| Box::new(Keys::default()));
}}

/// Ids and URNs by the hash of their key.
#[derive(Clone, Default)]
struct Keys(Rc<HashMap<[u8; 32], (String, String)>>);

impl Context for Keys {}

impl RootContext for Keys {
    /// Takes lines of `key=id`.
    fn on_configure(&mut self, _: usize) -> bool {
        let text = String::from_utf8(self.get_plugin_configuration().unwrap_or_default()).unwrap_or_default();
        let entry =
            |(key, id): (&str, &str)| (Sha256::digest(key).into(), (id.to_owned(), format!("urn:li:corpuser:{id}")));
        self.0 = Rc::new(text.lines().filter_map(|line| line.split_once('=')).map(entry).collect());
        !self.0.is_empty()
    }

    fn create_http_context(&self, _: u32) -> Option<Box<dyn HttpContext>> {
        Some(Box::new(self.clone()))
    }

    fn get_type(&self) -> Option<ContextType> {
        Some(ContextType::HttpContext)
    }
}

impl HttpContext for Keys {
    fn on_http_request_headers(&mut self, _: usize, _: bool) -> Action {
        let hash: Option<[u8; 32]> =
            self.get_http_request_header_bytes("x-api-key").map(|key| Sha256::digest(key).into());
        match hash.and_then(|hash| self.0.get(&hash)) {
            Some((id, urn)) => {
                let headers = vec![
                    ("x-portcullis-actor", id.as_str()),
                    ("x-portcullis-actor-type", "USER"),
                    ("x-portcullis-authenticator", "api-key"),
                    ("x-datahub-actor", urn),
                ];
                self.send_http_response(200, headers, None);
            }
            None => self.send_http_response(401, Vec::new(), None),
        }
        Action::Pause
    }
}
