//! Gleaner's test kit.

#[cfg(loom)]
pub mod model;
pub mod workloads;
