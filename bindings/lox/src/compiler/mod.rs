//! From source text to bytecode. The parser resolves variables and finds every error; the generator
//! then knows which locals are captured, and cannot fail. Neither touches the heap.

mod expressions;
mod generator;
mod operands;
mod parser;
mod scanner;
mod scopes;
mod statements;
mod syntax;

use crate::code::Function;
use crate::vm::Vm;
use scanner::{Kind, Scanner};

/// Compiles a script for `vm`. The error has a line for each mistake.
pub fn compile(vm: &Vm, source: &str) -> Result<Function, String> {
    Ok(generator::generate(vm, &parser::parse(source)?))
}

/// Whether `source` ends inside braces or a string, so that a prompt should read on.
pub fn is_unfinished(source: &str) -> bool {
    let (mut scanner, mut open) = (Scanner::new(source), 0_isize);
    loop {
        match scanner.token().kind {
            Kind::LeftBrace => open += 1,
            Kind::RightBrace => open -= 1,
            Kind::UnterminatedString => return true,
            Kind::End => return open > 0,
            _ => {}
        }
    }
}
