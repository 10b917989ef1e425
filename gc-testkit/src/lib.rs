//! Gleaner's test kit: for the framework's own plans, and for your binding, plan or barrier.

pub mod demo;
#[cfg(not(loom))]
pub mod driver;
#[cfg(loom)]
pub mod model;
#[cfg(not(loom))]
pub mod oracle;
#[cfg(not(loom))]
mod random;
mod runtime;
mod testable;
pub mod workloads;

pub use runtime::{ConservativeRuntime, Encoding, TestRuntime};
pub use testable::{OutsideSlots, Shape, Testable};
#[cfg(not(loom))]
pub use {
    driver::Subject,
    oracle::{Checked, Length, StressConfig, StressError, stress},
};
