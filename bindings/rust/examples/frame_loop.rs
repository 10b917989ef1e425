//! A game loop that gives the collector 1 ms of each frame, and no time outside that.
//!
//! Run it with `cargo run --release -p gleaner-rust --example frame_loop --features incremental`.
//! A plan that cannot work in steps runs it too, and takes as long as its quickest collection does.

#![forbid(unsafe_code)]

use gleaner_rust::{Budget, Error, GcContext, GcPtr, GcSlot, Options, Phase, Scope, Trace};
use std::time::{Duration, Instant};

const BUDGET: Duration = Duration::from_millis(1);
const FRAMES: usize = 1000;
const SHIPS: usize = 200_000;
const SPAWNS_PER_FRAME: usize = 2000;

/// A ship and its shield refer to each other, so every wreck is a cycle.
#[derive(Trace)]
struct Ship<'gc> {
    born: usize,
    shield: GcSlot<'gc, Shield<'gc>>,
}

#[derive(Trace)]
struct Shield<'gc> {
    owner: GcPtr<'gc, Ship<'gc>>,
}

fn spawn(gc: Scope<'_>, born: usize) -> GcPtr<'_, Ship<'_>> {
    let ship = gc.alloc(Ship { born, shield: GcSlot::empty() });
    ship.shield.set(gc, gc.alloc(Shield { owner: ship }));
    ship
}

fn main() -> Result<(), Error> {
    let mut context = GcContext::local(Options::new().with_manual(true).with_env()?)?;
    let fleet =
        context.scope(|gc| gc.root(gc.alloc_slice_with(SHIPS, |_| GcSlot::new(spawn(gc, 0)))));
    // As if behind a loading screen.
    context.collect();

    let (mut times, mut cycles) = (Vec::new(), 0);
    for frame in 0..FRAMES {
        context.scope(|gc| {
            let fleet = fleet.get(gc);
            for berth in (0..SPAWNS_PER_FRAME).map(|it| (frame * SPAWNS_PER_FRAME + it) % SHIPS) {
                let wreck = fleet[berth].replace(gc, spawn(gc, frame)).expect("a ship");
                assert!(
                    wreck.born <= frame && wreck.shield.get().expect("a shield").owner == wreck
                );
            }
        });
        let start = Instant::now();
        cycles += usize::from(context.step(Budget::time(BUDGET)) == Phase::Idle);
        times.push(start.elapsed());
    }

    times.sort_unstable();
    let (median, p99, worst) = (times[FRAMES / 2], times[FRAMES * 99 / 100], times[FRAMES - 1]);
    let (plan, stats) = (<GcContext>::PLAN.name, context.stats());
    println!("{plan}: {FRAMES} frames, {cycles} cycles, budget {BUDGET:?}");
    println!("collector time in a frame: median {median:.2?}, p99 {p99:.2?}, worst {worst:.2?}");
    println!("allocated {}, committed {}", stats.allocated_bytes, stats.committed_bytes);
    Ok(())
}
