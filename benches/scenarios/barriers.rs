//! What each generational barrier costs the mutator.
//!
//! A minor collection is unsound without a barrier, so there is no such run to compare with. Here
//! every collection is a full one, which needs none. Runs with and without the barrier then have the
//! same collections and the same addresses, and the barrier still remembers each store of an object
//! that is newer than the last collection into one that is older. It has the same effect on the
//! mutator as it has with a nursery of all the free room.

use gleaner::extend::{Barrier, Context, NoBarrier, Pause, RegionSpace, Request};
use gleaner::{Effort, Error, Options, PauseKind, Plan, PlanInfo, VmBinding};
use gleaner_gen::{CardTable, FieldLog, Generational, ObjectLog, RememberedSet};
use gleaner_testkit::workloads::{Scale, Steps, Workload};
use std::time::Duration;

const RUNS: usize = 5;

type Inner<R> = Generational<RegionSpace, R>;

/// Says which barrier mutators get.
trait Variant: 'static {
    type Set: RememberedSet;
    type Barrier: Barrier;

    fn barrier(plan: &Inner<Self::Set>) -> Self::Barrier;
}

struct With<R>(R);

impl<R: RememberedSet> Variant for With<R> {
    type Set = R;
    type Barrier = <Inner<R> as Plan>::Barrier;

    fn barrier(plan: &Inner<R>) -> Self::Barrier {
        plan.barrier()
    }
}

struct Without;

impl Variant for Without {
    type Set = FieldLog;
    type Barrier = NoBarrier;

    fn barrier(_: &Inner<FieldLog>) -> NoBarrier {
        NoBarrier
    }
}

struct FullOnly<T: Variant>(Inner<T::Set>);

// SAFETY: this is the inner plan, whose full collections trace from the roots alone.
unsafe impl<T: Variant> Plan for FullOnly<T> {
    const INFO: PlanInfo = Inner::<T::Set>::INFO;

    type Barrier = T::Barrier;

    gleaner::extend::allocate_as!(self.0: Inner<T::Set>);

    fn new<V: VmBinding>(context: &Context<V>) -> Result<Self, Error> {
        Plan::new(context).map(Self)
    }

    fn barrier(&self) -> T::Barrier {
        T::barrier(&self.0)
    }

    unsafe fn collect<V: VmBinding>(
        &self,
        pause: &mut Pause<'_, V>,
        mut request: Request,
    ) -> PauseKind {
        request.effort = request.effort.max(Effort::Full);
        // SAFETY: the caller's promise.
        unsafe { self.0.collect(pause, request) }
    }

    fn resized<V: VmBinding>(&self, context: &Context<V>) {
        self.0.resized(context);
    }
}

/// The time that a run spends outside pauses.
fn mutator_time<T: Variant>(workload: Workload) -> Duration {
    let facts = workload.facts(Scale::FULL);
    let options = Options::new().with_fixed_heap(facts.budget(4.0)).parse("nursery=4G,bypass=off");
    let run = workload.run::<FullOnly<T>>(Scale::FULL, options.unwrap(), Steps::Untimed).unwrap();
    assert_eq!((run.checksum, run.stats.pause_count(PauseKind::Minor)), (facts.checksum, 0));
    run.wall - run.stats.pauses.total()
}

pub fn cost() {
    let variants: [fn(Workload) -> Duration; 4] = [
        mutator_time::<Without>,
        mutator_time::<With<FieldLog>>,
        mutator_time::<With<ObjectLog>>,
        mutator_time::<With<CardTable>>,
    ];
    let percentages = |ratios: [f64; 3]| ratios.map(|it| format!("{:>+10.1}%", it * 100.0 - 100.0));
    println!("mutator time at heap factor 4 (median of {RUNS} runs in alternation)");
    println!("  {:<16}{:>10}   FieldLog  ObjectLog  CardTable", "", "none");
    let (workloads, mut products) = (crate::chosen_workloads(), [1.0; 3]);
    for &workload in &workloads {
        let runs = [(); RUNS].map(|()| variants.map(|variant| variant(workload)));
        let [none, others @ ..] = crate::medians(runs);
        let ratios = others.map(|time| time.div_duration_f64(none));
        products.iter_mut().zip(ratios).for_each(|(product, ratio)| *product *= ratio);
        println!("  {workload:<16}{none:>10.2?}{}", percentages(ratios).concat());
    }
    let means = products.map(|product| product.powf(1.0 / workloads.len() as f64));
    println!("  {:<26}{}", "geometric mean", percentages(means).concat());
}
