//! Rewrites a component so that all its core modules are one.
//!
//! Toolchains put several core modules in a component: the program, its libraries, an adapter for WASI, and
//! small ones that tie these together. Each is an instance to make for every call, and a table or a memory
//! that one fills for another cannot be filled lazily.
//!
//! The result has two modules. The *fused* one holds all the code, imports nothing, and is instantiated
//! first. It reaches the functions that the component makes, such as its lowered imports, through a table
//! of *late* functions. The second module comes last: it fills that table, and runs the start functions.
//!
//! Nothing here runs the guest, or depends on the rest of this crate.

mod component;
mod constant;
mod fuse;
mod module;
mod reserve;
mod shim;
mod wiring;

use std::borrow::Cow;

pub(crate) use self::{
    component::Guest,
    fuse::{Form, Fused, LATE_TABLE, START, State, export_name},
    wiring::{Late, Wiring},
};

/// Why a guest is left as it came.
#[derive(Debug)]
pub(crate) struct Unsupported(pub(crate) Cow<'static, str>);

pub(crate) type Result<T> = std::result::Result<T, Unsupported>;

pub(crate) fn unsupported<T>(why: &'static str) -> Result<T> {
    Err(Unsupported(why.into()))
}

impl<E: std::error::Error> From<E> for Unsupported {
    fn from(error: E) -> Self {
        Self(error.to_string().into())
    }
}
