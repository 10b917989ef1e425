//! What counting promises beyond the conformance suite.
#![cfg(not(loom))]

mod barrier;
mod cycles;
mod release;
mod runtime;
