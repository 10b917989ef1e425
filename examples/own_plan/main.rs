//! A collector of one's own: a plan, a space and a barrier, written on the public traits.
//!
//! `docs/extending.md` is the guide. `cargo run --example own_plan` runs the oracle on it.

mod barrier;
mod plan;
mod space;

use gleaner_testkit::{Length, StressConfig, StressError, stress};
use plan::FirstFit;

#[cfg(test)]
gleaner_testkit::conformance!(first_fit: gleaner_testkit::TestRuntime, FirstFit);

fn main() -> Result<(), StressError> {
    let config =
        StressConfig { threads: 3, length: Length::Operations(100_000), ..Default::default() };
    let checked = stress::<FirstFit>(&config)?;
    let (operations, collections) = (checked.operations, checked.collections);
    println!(
        "first-fit: the heap is intact after {operations} operations and {collections} collections"
    );
    Ok(())
}
