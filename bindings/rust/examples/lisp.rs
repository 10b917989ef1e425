//! A small Lisp with closures and proper tail calls, whose whole machine lives in the heap.
//!
//! It has integers, symbols and pairs; `quote`, `if`, `lambda` and a global `define`; and the
//! functions in `BUILTINS`. The empty list is false. `cargo run -p gleaner-rust --example lisp`
//! runs a demonstration, and `-- '(print (+ 1 2))'` runs a program of your own.

#![forbid(unsafe_code)]

use gleaner_rust::{GcContext, GcPtr, Scope, State, Trace};
use std::collections::HashMap;
use std::fmt;
use std::ops::ControlFlow;
use std::process::ExitCode;

const DEMONSTRATION: &str = "
    (define range (lambda (from to) (if (< from to) (cons from (range (+ from 1) to)) ())))
    (define fold (lambda (f sum list) (if list (fold f (f sum (car list)) (cdr list)) sum)))
    (define scale (lambda (by) (lambda (sum x) (+ sum (* by x)))))
    (print (range 0 5))
    (print (fold (scale 2) 0 (range 0 200000)))";

const BUILTINS: [&str; 9] = ["+", "-", "*", "<", "=", "cons", "car", "cdr", "print"];

/// The deepest nesting that is read or printed, since both recurse.
const MOST_NESTING: usize = 200;

type Outcome<T> = Result<T, String>;

/// Symbols are interned, so a pointer's identity is the symbol's.
type Symbol<'gc> = GcPtr<'gc, str>;
type Env<'gc> = Option<GcPtr<'gc, Binding<'gc>>>;

#[derive(Clone, Copy, PartialEq, Trace)]
enum Value<'gc> {
    Nil,
    Int(i64),
    Symbol(Symbol<'gc>),
    Pair(GcPtr<'gc, (Self, Self)>),
    Closure(GcPtr<'gc, Closure<'gc>>),
    Builtin(&'static str),
}

#[derive(Trace)]
struct Closure<'gc> {
    parameters: Value<'gc>,
    body: Value<'gc>,
    env: Env<'gc>,
}

#[derive(Trace)]
struct Binding<'gc> {
    name: Symbol<'gc>,
    value: Value<'gc>,
    outer: Env<'gc>,
}

/// What waits for a value.
#[derive(Clone, Copy, Trace)]
enum Frame<'gc> {
    Program(Value<'gc>),
    Define(Symbol<'gc>),
    If { yes: Value<'gc>, no: Value<'gc>, env: Env<'gc> },
    Call { reversed: Value<'gc>, rest: Value<'gc>, env: Env<'gc> },
}

#[derive(Trace)]
struct Stack<'gc>(Frame<'gc>, Option<GcPtr<'gc, Self>>);

#[derive(Clone, Copy, Trace)]
enum Task<'gc> {
    Evaluate(Value<'gc>, Env<'gc>),
    Return(Value<'gc>),
}

/// All that must survive a collection. Between collections it is an ordinary local variable.
#[derive(Trace)]
struct Machine<'gc> {
    task: Task<'gc>,
    stack: Option<GcPtr<'gc, Stack<'gc>>>,
    symbols: HashMap<String, Symbol<'gc>>,
    globals: HashMap<Symbol<'gc>, Value<'gc>>,
}

impl<'gc> Value<'gc> {
    fn cons(self, gc: Scope<'gc>, rest: Self) -> Self {
        Self::Pair(gc.alloc((self, rest)))
    }

    fn items(mut self) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let Self::Pair(pair) = self else { return None };
            self = pair.1;
            Some(pair.0)
        })
    }

    fn exactly<const N: usize>(self, form: &str) -> Outcome<[Self; N]> {
        let items: Vec<Self> = self.items().collect();
        items.try_into().map_err(|_| format!("`{form}` takes {N} operands, not {self}"))
    }

    fn show(self, f: &mut fmt::Formatter<'_>, depth: usize) -> fmt::Result {
        match self {
            Self::Nil => f.write_str("()"),
            Self::Int(number) => write!(f, "{number}"),
            Self::Symbol(name) => f.write_str(&name),
            Self::Closure(_) | Self::Builtin(_) => f.write_str("<function>"),
            Self::Pair(_) if depth == MOST_NESTING => f.write_str("(...)"),
            Self::Pair(_) => {
                let (mut rest, mut before) = (self, "(");
                while let Self::Pair(pair) = rest {
                    f.write_str(std::mem::replace(&mut before, " "))?;
                    pair.0.show(f, depth + 1)?;
                    rest = pair.1;
                }
                if rest != Self::Nil {
                    write!(f, " . {rest}")?;
                }
                f.write_str(")")
            }
        }
    }
}

impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.show(f, 0)
    }
}

impl<'gc> Machine<'gc> {
    fn load(gc: Scope<'gc>, source: &str) -> Outcome<Self> {
        let (symbols, globals) = Default::default();
        let mut machine = Self { task: Task::Return(Value::Nil), stack: None, symbols, globals };
        for name in BUILTINS {
            let symbol = machine.intern(gc, name);
            machine.globals.insert(symbol, Value::Builtin(name));
        }
        let spaced = source.replace('(', " ( ").replace(')', " ) ");
        let program = machine.read_list(gc, &mut spaced.split_whitespace(), 0)?;
        machine.push(gc, Frame::Program(program));
        Ok(machine)
    }

    fn intern(&mut self, gc: Scope<'gc>, name: &str) -> Symbol<'gc> {
        *self.symbols.entry(name.into()).or_insert_with(|| gc.alloc_str(name))
    }

    fn read_list<'s>(
        &mut self,
        gc: Scope<'gc>,
        tokens: &mut impl Iterator<Item = &'s str>,
        depth: usize,
    ) -> Outcome<Value<'gc>> {
        let mut items = Vec::new();
        loop {
            items.push(match (tokens.next(), depth) {
                (None, 0) | (Some(")"), 1..) => break,
                (None | Some(")"), _) => return Err("the parentheses do not match".into()),
                (Some("("), MOST_NESTING) => return Err("the program is nested too deeply".into()),
                (Some("("), _) => self.read_list(gc, tokens, depth + 1)?,
                (Some(word), _) => {
                    word.parse().map_or_else(|_| Value::Symbol(self.intern(gc, word)), Value::Int)
                }
            });
        }
        Ok(items.into_iter().rfold(Value::Nil, |rest, item| item.cons(gc, rest)))
    }

    fn push(&mut self, gc: Scope<'gc>, frame: Frame<'gc>) {
        self.stack = Some(gc.alloc(Stack(frame, self.stack)));
    }

    /// Makes one small move, and says whether the program has ended.
    fn step(&mut self, gc: Scope<'gc>) -> Outcome<bool> {
        self.task = match (self.task, self.stack) {
            (Task::Evaluate(form, env), _) => self.evaluate(gc, form, env)?,
            (Task::Return(_), None) => return Ok(true),
            (Task::Return(value), Some(top)) => {
                self.stack = top.1;
                self.resume(gc, top.0, value)?
            }
        };
        Ok(false)
    }

    fn evaluate(&mut self, gc: Scope<'gc>, form: Value<'gc>, env: Env<'gc>) -> Outcome<Task<'gc>> {
        let (head, rest) = match form {
            Value::Pair(pair) => *pair,
            Value::Symbol(name) => {
                let local = std::iter::successors(env, |it| it.outer).find(|it| it.name == name);
                let value = local.map(|it| it.value).or_else(|| self.globals.get(&name).copied());
                return value.map(Task::Return).ok_or_else(|| format!("`{name}` is not defined"));
            }
            _ => return Ok(Task::Return(form)),
        };
        let keyword = if let Value::Symbol(name) = head { GcPtr::value(name) } else { "" };
        let (frame, next) = match keyword {
            "quote" => return Ok(Task::Return(rest.exactly::<1>(keyword)?[0])),
            "lambda" => {
                let [parameters, body] = rest.exactly(keyword)?;
                let closure = gc.alloc(Closure { parameters, body, env });
                return Ok(Task::Return(Value::Closure(closure)));
            }
            "if" => {
                let [test, yes, no] = rest.exactly(keyword)?;
                (Frame::If { yes, no, env }, test)
            }
            "define" => match rest.exactly(keyword)? {
                [Value::Symbol(name), value] => (Frame::Define(name), value),
                [other, _] => return Err(format!("{other} cannot be defined")),
            },
            _ => (Frame::Call { reversed: Value::Nil, rest, env }, head),
        };
        self.push(gc, frame);
        Ok(Task::Evaluate(next, env))
    }

    fn resume(&mut self, gc: Scope<'gc>, frame: Frame<'gc>, got: Value<'gc>) -> Outcome<Task<'gc>> {
        Ok(match frame {
            Frame::Program(Value::Pair(forms)) => {
                self.push(gc, Frame::Program(forms.1));
                Task::Evaluate(forms.0, None)
            }
            Frame::Program(_) => Task::Return(got),
            Frame::Define(name) => {
                self.globals.insert(name, got);
                Task::Return(Value::Symbol(name))
            }
            Frame::If { yes, no, env } => {
                Task::Evaluate(if got == Value::Nil { no } else { yes }, env)
            }
            Frame::Call { reversed, rest: Value::Pair(rest), env } => {
                self.push(gc, Frame::Call { reversed: got.cons(gc, reversed), rest: rest.1, env });
                Task::Evaluate(rest.0, env)
            }
            Frame::Call { reversed, .. } => {
                let mut call: Vec<Value<'gc>> = [got].into_iter().chain(reversed.items()).collect();
                call.reverse();
                apply(gc, call[0], &call[1..])?
            }
        })
    }
}

fn apply<'gc>(gc: Scope<'gc>, callee: Value<'gc>, given: &[Value<'gc>]) -> Outcome<Task<'gc>> {
    use Value::{Builtin, Int, Nil, Pair};
    let checked = |number: Option<i64>| number.map(Int).ok_or("the number is too large");
    let truth = |holds: bool| if holds { Int(1) } else { Nil };
    Ok(Task::Return(match (callee, given) {
        (Value::Closure(closure), _) if closure.parameters.items().count() == given.len() => {
            let mut env = closure.env;
            for (parameter, &value) in closure.parameters.items().zip(given) {
                let Value::Symbol(name) = parameter else {
                    return Err(format!("{parameter} cannot be a parameter"));
                };
                env = Some(gc.alloc(Binding { name, value, outer: env }));
            }
            return Ok(Task::Evaluate(closure.body, env));
        }
        (Builtin("+"), &[Int(a), Int(b)]) => checked(a.checked_add(b))?,
        (Builtin("-"), &[Int(a), Int(b)]) => checked(a.checked_sub(b))?,
        (Builtin("*"), &[Int(a), Int(b)]) => checked(a.checked_mul(b))?,
        (Builtin("<"), &[Int(a), Int(b)]) => truth(a < b),
        (Builtin("="), &[a, b]) => truth(a == b),
        (Builtin("cons"), &[first, rest]) => first.cons(gc, rest),
        (Builtin("car"), &[Pair(pair)]) => pair.0,
        (Builtin("cdr"), &[Pair(pair)]) => pair.1,
        (Builtin("print"), &[value]) => {
            println!("{value}");
            value
        }
        _ => {
            let given = given.iter().rfold(Nil, |rest, item| item.cons(gc, rest));
            return Err(format!("cannot apply {callee} to {given}"));
        }
    }))
}

fn run(source: &str) -> Outcome<()> {
    let mut context = GcContext::new().map_err(|error| error.to_string())?;
    context.repeat::<Outcome<Machine>, _>(
        |gc| State(Machine::load(gc, source)),
        |gc, State(loaded)| match loaded.as_mut().map_err(std::mem::take).and_then(|it| it.step(gc))
        {
            Ok(false) => ControlFlow::Continue(()),
            ended => ControlFlow::Break(ended),
        },
    )?;
    let stats = context.stats();
    eprintln!("; allocated {} in {} collections", stats.allocated_bytes, stats.collections);
    Ok(())
}

fn main() -> ExitCode {
    match run(std::env::args().nth(1).as_deref().unwrap_or(DEMONSTRATION)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(problem) => {
            eprintln!("error: {problem}");
            ExitCode::FAILURE
        }
    }
}
