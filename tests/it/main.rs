//! Every test, in one binary. They use the public API, and assert on what a peer would see.
//!
//! Tests that need more than Rust are ignored: run `.ci/install`, then add `-- --ignored`.

mod support;

mod authorization;
mod client_authentication;
mod examples;
mod guard;
mod interop;
mod introspection;
mod management;
mod mounting;
mod owners;
mod refresh;
mod stores;
mod token;
