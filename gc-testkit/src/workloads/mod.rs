//! Six programs that load a collector in different ways, each with a known result.
//!
//! They run on a small [`Machine`] that uses the public API alone, so they work with any plan.
//!
//! ```
//! use gleaner_api::Options;
//! use gleaner_heap::NoGc;
//! use gleaner_testkit::workloads::{Scale, Steps, Workload};
//!
//! let splay = Workload::Splay;
//! let outcome = splay.run::<NoGc>(Scale::Quick, Options::new(), Steps::Untimed)?;
//! assert_eq!(outcome.checksum, splay.facts(Scale::Quick).checksum);
//! # Ok::<(), gleaner_api::Error>(())
//! ```

mod machine;
mod programs;
mod stopwatch;

pub use machine::{Machine, Record, Records, Root, ShadowStack};
pub use programs::SplitMix;
pub use stopwatch::{Steps, Tail};

use gleaner_api::{Bytes, Error, Options, Stats};
use gleaner_heap::{Heap, Plan};
use programs::{binary_trees, gcbench, graph_rewire, message_window, size_churn, splay};
use std::fmt;
use std::time::{Duration, Instant};
use stopwatch::Stopwatch;

/// One of the programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Workload {
    /// Many trees that die at once, and one that stays.
    BinaryTrees,
    /// Trees built from the root and from the leaves, beside a lasting tree and array.
    GcBench,
    /// A search tree that changes shape at every access, with payloads of middling life.
    Splay,
    /// A queue of 1 KiB messages, in which the oldest object is always the next to die.
    MessageWindow,
    /// A table of objects whose sizes shift from phase to phase, which fragments a heap.
    SizeChurn,
    /// A large old graph with no locality, whose edges keep changing.
    GraphRewire,
}

/// How large a run is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    /// Gigabytes of allocation, for measuring.
    Full,
    /// A few hundred megabytes at most, for testing.
    Quick,
}

/// What holds for every correct run of a workload, whatever the collector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Facts {
    /// The objects that it allocates.
    pub objects: u64,
    /// Their total size.
    pub allocated: Bytes,
    /// The most that is reachable at once.
    pub peak_live: Bytes,
    /// The hash of all that it reads back.
    pub checksum: u64,
}

impl Facts {
    /// The heap that is `factor` times the peak live data, rounded down.
    pub fn budget(&self, factor: f64) -> Bytes {
        Bytes((factor * self.peak_live.0 as f64) as usize)
    }
}

/// The result of a run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// The hash of all that was read back. Compare it with [`Facts::checksum`].
    pub checksum: u64,
    /// From before the heap was created until the checksum was known.
    pub wall: Duration,
    /// The slowest steps, if the workload has steps and they were timed.
    pub tail: Option<Tail>,
    /// The heap's statistics at the end.
    pub stats: Stats,
}

impl Workload {
    /// Every workload.
    pub const ALL: &[Self] = &[
        Self::BinaryTrees,
        Self::GcBench,
        Self::Splay,
        Self::MessageWindow,
        Self::SizeChurn,
        Self::GraphRewire,
    ];

    /// Its name on a command line.
    pub const fn name(self) -> &'static str {
        match self {
            Self::BinaryTrees => "binary-trees",
            Self::GcBench => "gcbench",
            Self::Splay => "splay",
            Self::MessageWindow => "message-window",
            Self::SizeChurn => "size-churn",
            Self::GraphRewire => "graph-rewire",
        }
    }

    /// The workload with this name, in any letter case.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|workload| workload.name().eq_ignore_ascii_case(name))
    }

    /// Whether it has a steady state of short, equal steps, whose latency can be measured.
    pub const fn has_steps(self) -> bool {
        matches!(self, Self::Splay | Self::MessageWindow | Self::GraphRewire)
    }

    /// What a correct run at this scale does.
    pub const fn facts(self, scale: Scale) -> Facts {
        let [full, quick] = match self {
            Self::BinaryTrees => [
                (68332206, 1639972944, 25165800, 7922173787674289651),
                (14985902, 359661648, 6291432, 15937403649673761236),
            ],
            Self::GcBench => [
                (118083391, 3782668488, 16777184, 11423609910817179134),
                (3308159, 106861064, 4194272, 13307538289730498734),
            ],
            Self::Splay => [
                (26624001, 1281280032, 49286192, 9427852248320590912),
                (1408001, 67760032, 6166192, 16061985603635753204),
            ],
            Self::MessageWindow => [
                (3000001, 3097600008, 208001040, 13144412911954493603),
                (100001, 103280008, 10401040, 2465751159443367640),
            ],
            Self::SizeChurn => [
                (5000002, 1471521344, 146201272, 10799536878745251639),
                (250002, 74144816, 7404600, 3261532415625720612),
            ],
            Self::GraphRewire => [
                (11000001, 1184000008, 112001032, 8741005534348970906),
                (550001, 59200008, 5601032, 14682412445786523384),
            ],
        };
        let (objects, allocated, peak_live, checksum) = match scale {
            Scale::Full => full,
            Scale::Quick => quick,
        };
        Facts { objects, allocated: Bytes(allocated), peak_live: Bytes(peak_live), checksum }
    }

    /// Runs the workload on this thread, in a new heap with the plan `P`.
    pub fn run<P: Plan>(
        self,
        scale: Scale,
        options: Options,
        steps: Steps,
    ) -> Result<Outcome, Error> {
        let mut stopwatch = Stopwatch::new(steps);
        let start = Instant::now();
        let mut machine = Machine::attach(&Heap::<Records, P>::new(Records::default(), options)?)?;
        let checksum = machine.catch(|machine| self.execute(machine, scale, &mut stopwatch))?;
        let wall = start.elapsed();
        Ok(Outcome { checksum, wall, tail: stopwatch.tail(), stats: machine.mutator().stats() })
    }

    fn execute<P: Plan>(self, m: &mut Machine<P>, scale: Scale, watch: &mut Stopwatch) -> u64 {
        use Scale::{Full, Quick};
        // SAFETY: the machine is new, and each program has the sizes that it was written for.
        unsafe {
            match (self, scale) {
                (Self::BinaryTrees, Full) => binary_trees::main(m, 18),
                (Self::BinaryTrees, Quick) => binary_trees::main(m, 16),
                (Self::GcBench, Full) => gcbench::main(m, 16, 500_000, 8),
                (Self::GcBench, Quick) => gcbench::main(m, 14, 125_000, 1),
                (Self::Splay, Full) => splay::main(m, 8_000, 200_000, watch),
                (Self::Splay, Quick) => splay::main(m, 1_000, 10_000, watch),
                (Self::MessageWindow, Full) => message_window::main(m, 200_000, 3_000_000, watch),
                (Self::MessageWindow, Quick) => message_window::main(m, 10_000, 100_000, watch),
                (Self::SizeChurn, Full) => size_churn::main(m, 200_000, 600_000),
                (Self::SizeChurn, Quick) => size_churn::main(m, 10_000, 30_000),
                (Self::GraphRewire, Full) => graph_rewire::main(m, 2_000_000, 1_000_000, watch),
                (Self::GraphRewire, Quick) => graph_rewire::main(m, 100_000, 50_000, watch),
            }
        }
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
