//! Runs the `lox` binary as a user would.

mod command;
mod errors;
mod harness;
mod limits;
mod scripts;
mod sources;
