use gleaner_rust::{GcPtr, Trace};

#[derive(Trace)]
union Either {
    number: u64,
}

#[derive(Trace)]
struct TwoLifetimes<'gc, 'a>(GcPtr<'gc, &'a u8>);

#[derive(Trace)]
struct SkippedPointer<'gc>(#[trace(skip)] Option<GcPtr<'gc, u8>>);

#[derive(Trace)]
struct Misspelt(#[trace(ignore)] u8);

#[derive(Trace)]
enum OnVariant {
    #[trace(skip)]
    Only(u8),
}

fn main() {}
