//! Model checking with loom. This module exists only under `--cfg loom`.

mod explore;

pub use explore::{Failure, Pass, Step, explore, fail, note, spawn, turn};
