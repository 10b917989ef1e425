//! The messages and statuses of programs that are wrong.

use crate::harness::{Outcome, STRESS, lox, run};

const COMPILE_ERRORS: &[(&str, &str)] = &[
    ("print 1 | 2;", ": Unexpected character."),
    ("print é;", ": Unexpected character."),
    ("print \"open;", ": Unterminated string."),
    ("print;", " at ';': Expect expression."),
    ("print .5;", " at '.': Expect expression."),
    ("print 5.;", " at ';': Expect property name after '.'."),
    ("print 1", " at end: Expect ';' after value."),
    ("1 2;", " at '2': Expect ';' after expression."),
    ("(1;", " at ';': Expect ')' after expression."),
    ("f(1;", " at ';': Expect ')' after arguments."),
    ("a + b = 1;", " at '=': Invalid assignment target."),
    ("(a) = 1;", " at '=': Invalid assignment target."),
    ("!a.b = 1;", " at '=': Invalid assignment target."),
    ("class A { f() { this = 1; } }", " at '=': Invalid assignment target."),
    ("var nil;", " at 'nil': Expect variable name."),
    ("var a 1;", " at '1': Expect ';' after variable declaration."),
    ("{ var a; var a; }", " at 'a': Already a variable with this name in this scope."),
    ("fun f(a) { var a; }", " at 'a': Already a variable with this name in this scope."),
    ("{ var a = a; }", " at 'a': Can't read local variable in its own initializer."),
    ("{", " at end: Expect '}' after block."),
    ("if 1;", " at '1': Expect '(' after 'if'."),
    ("if (1 2;", " at '2': Expect ')' after condition."),
    ("if (1) var a;", " at 'var': Expect expression."),
    ("while 1;", " at '1': Expect '(' after 'while'."),
    ("for 1", " at '1': Expect '(' after 'for'."),
    ("for (; 1) 2;", " at ')': Expect ';' after loop condition."),
    ("for (;; 1;", " at ';': Expect ')' after for clauses."),
    ("fun () {}", " at '(': Expect function name."),
    ("fun f {}", " at '{': Expect '(' after function name."),
    ("fun f(1) { a; }", " at '1': Expect parameter name."),
    ("fun f(a b) { a; }", " at 'b': Expect ')' after parameters."),
    ("fun f() 1; }", " at '1': Expect '{' before function body."),
    ("fun f() { return 1 2; }", " at '2': Expect ';' after return value."),
    ("return;", " at 'return': Can't return from top-level code."),
    ("class A { init() { return 1; } }", " at 'return': Can't return a value from an initializer."),
    ("class {}", " at '{': Expect class name."),
    ("class A < {}", " at '{': Expect superclass name."),
    ("class A < A {}", " at 'A': A class can't inherit from itself."),
    ("class A }", " at '}': Expect '{' before class body."),
    ("class A { () {} }", " at '(': Expect method name."),
    ("class A {", " at end: Expect '}' after class body."),
    ("fun f() { this; }", " at 'this': Can't use 'this' outside of a class."),
    ("super.f();", " at 'super': Can't use 'super' outside of a class."),
    (
        "class A { f() { super.f; } }",
        " at 'super': Can't use 'super' in a class with no superclass.",
    ),
    ("class B < A { f() { super; } }", " at ';': Expect '.' after 'super'."),
    ("class B < A { f() { super.; } }", " at ';': Expect superclass method name."),
];

/// Each is one line, which may use `PRELUDE`.
const RUNTIME_ERRORS: &[(&str, &str)] = &[
    ("missing;", "Undefined variable 'missing'."),
    ("missing = 1;", "Undefined variable 'missing'."),
    ("-\"a\";", "Operand must be a number."),
    ("\"a\" + 1;", "Operands must be two numbers or two strings."),
    ("1 + \"a\";", "Operands must be two numbers or two strings."),
    ("nil + nil;", "Operands must be two numbers or two strings."),
    ("\"a\" - \"b\";", "Operands must be numbers."),
    ("true * 2;", "Operands must be numbers."),
    ("2 / A;", "Operands must be numbers."),
    ("\"a\" < \"b\";", "Operands must be numbers."),
    ("nil >= 1;", "Operands must be numbers."),
    ("nil > 1;", "Operands must be numbers."),
    ("1 <= nil;", "Operands must be numbers."),
    ("1();", "Can only call functions and classes."),
    ("A()();", "Can only call functions and classes."),
    ("{ var a = A(); a.f = 1; a.f(); }", "Can only call functions and classes."),
    ("f();", "Expected 1 arguments but got 0."),
    ("A(1, 2);", "Expected 0 arguments but got 2."),
    ("B();", "Expected 1 arguments but got 0."),
    ("B(1).init(1, 2);", "Expected 1 arguments but got 2."),
    ("clock(1);", "Expected 0 arguments but got 1."),
    ("A.x;", "Only instances have properties."),
    ("\"a\".x = 1;", "Only instances have fields."),
    ("nil.x();", "Only instances have methods."),
    ("array(1).x();", "Only instances have methods."),
    ("A().x;", "Undefined property 'x'."),
    ("A().x();", "Undefined property 'x'."),
    ("class C < A { init() { super.x; } } C();", "Undefined property 'x'."),
    ("class C < A { init() { super.x(); } } C();", "Undefined property 'x'."),
    ("class C < f {}", "Superclass must be a class."),
    ("array(-1);", "array() expects a length that is a whole number, 0 or more."),
    ("array(1.5);", "array() expects a length that is a whole number, 0 or more."),
    ("array(1 / 0);", "array() expects a length that is a whole number, 0 or more."),
    ("array(nil);", "array() expects a length that is a whole number, 0 or more."),
    ("array(100000000000000000000);", "Out of memory: an object has at most 4294967295 elements."),
    ("get(\"a\", 0);", "get() expects an array or a weak map."),
    ("get(array(1), \"0\");", "get() expects an index that is a whole number, 0 or more."),
    ("get(array(1), 0 / 0);", "get() expects an index that is a whole number, 0 or more."),
    ("get(weakMap(), 1);", "get() expects a key that is an object or a string."),
    ("set(A(), 0, 0);", "set() expects an array or a weak map."),
    ("set(array(2), 2, 0);", "set() expects an index below the array's length, 2."),
    ("set(array(2), -1, 0);", "set() expects an index that is a whole number, 0 or more."),
    ("set(weakMap(), nil, 0);", "set() expects a key that is an object or a string."),
    ("length(1);", "length() expects an array, a weak map or a string."),
    ("push(weakMap(), 1);", "push() expects an array."),
    ("deref(A());", "deref() expects a weak reference."),
    ("spawn(1);", "spawn() expects a function with no parameters."),
    ("spawn(f);", "spawn() expects a function with no parameters."),
    ("spawn(B);", "spawn() expects a function with no parameters."),
    ("join(f);", "join() expects a task."),
    ("sleep(-1);", "sleep() expects a finite number of seconds, 0 or more."),
    ("sleep(\"1\");", "sleep() expects a finite number of seconds, 0 or more."),
];

const PRELUDE: &str = "class A {} class B { init(x) {} } fun f(x) {}\n";

#[test]
fn compile_errors_name_the_line_and_the_token() {
    for (source, message) in COMPILE_ERRORS {
        let expected = Outcome::new(65, "", &format!("[line 2] Error{message}\n"));
        assert_eq!(run(format!("print \"not run\";\n{source}")), expected, "{source}");
    }
}

#[test]
fn the_parser_goes_on_at_the_next_statement() {
    let errors = "[line 1] Error at '=': Expect variable name.\n\
                  [line 4] Error at ';': Expect expression.\n";
    assert_eq!(run("var = 1 2 3;\nprint \"a\nb\";\nprint 1 +;"), Outcome::new(65, "", errors));
}

/// The prompt goes on after an error, so one process takes them all, and must stay sound.
#[test]
fn runtime_errors_are_the_same_on_every_plan() {
    let lines = RUNTIME_ERRORS.iter().flat_map(|(source, _)| [source, "\n"]);
    let input: String = std::iter::once(PRELUDE).chain(lines).collect();
    let expected: Vec<&str> = RUNTIME_ERRORS.iter().map(|&(_, message)| message).collect();
    for plan in lox(&["--plans"], "", b"").output.lines() {
        for options in ["", STRESS] {
            let outcome = lox(&["--plan", plan], options, input.as_bytes());
            let messages = outcome.errors.lines().filter(|line| !line.starts_with("[line 1] in "));
            assert_eq!(messages.collect::<Vec<_>>(), expected, "{plan} {options}");
            assert_eq!(outcome.status, Some(0));
        }
    }
}

#[test]
fn a_runtime_error_has_a_trace_after_its_message() {
    let source =
        "class A {\n init() {\n inner(\n);\n }\n}\nfun inner() { 1 -\n nil; }\nprint 1;\nA();";
    let errors = "Operands must be numbers.\n\
                  [line 8] in inner()\n[line 4] in init()\n[line 10] in script\n";
    assert_eq!(run(source), Outcome::new(70, "1\n", errors));
}

#[test]
fn endless_recursion_overflows_the_stack() {
    let locals: String = (0..250).map(|n| format!("var v{n};")).collect();
    for source in [
        "fun f() { f(); } f();",
        "class A { init() { A(); } } A();",
        "fun f() { f(); } join(spawn(f));",
        &format!("fun f() {{ {locals} f(); }} f();"),
    ] {
        let Outcome { status, errors, .. } = run(source);
        assert_eq!(status, Some(70));
        assert!(errors.starts_with("Stack overflow.\n[line 1] in "), "{errors}");
        assert_eq!(errors.lines().count(), 66, "the middle of the trace is left out");
    }
}
