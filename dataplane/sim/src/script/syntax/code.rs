//! `%{ ... }%` blocks. packetdrill hands them to Python. Here the part of Python that they nearly
//! always keep to is interpreted: `assert`, `print` and assignment, over whole numbers.

use std::collections::BTreeSet;

use super::cursor::{Cursor, Dialect, is_word};
use crate::script::report::{Fault, Problem, Result};
use crate::script::variables;

type Operator = fn(i64, i64) -> Option<i64>;

const COMPARISON: usize = 2;

/// From the loosest to the tightest. `None` is an overflow or a division by zero.
const LEVELS: [&[(&str, Operator)]; 8] = [
    &[("or", |a, b| Some(if a != 0 { a } else { b }))],
    &[("and", |a, b| Some(if a != 0 { b } else { a }))],
    &[
        ("==", |a, b| Some((a == b).into())),
        ("!=", |a, b| Some((a != b).into())),
        ("<=", |a, b| Some((a <= b).into())),
        (">=", |a, b| Some((a >= b).into())),
        ("<", |a, b| Some((a < b).into())),
        (">", |a, b| Some((a > b).into())),
    ],
    &[("|", |a, b| Some(a | b))],
    &[("&", |a, b| Some(a & b))],
    &[
        ("<<", |a, b| a.checked_mul(2i64.checked_pow(b.try_into().ok()?)?)),
        (">>", |a, b| a.checked_shr(b.try_into().ok()?)),
    ],
    &[("+", i64::checked_add), ("-", i64::checked_sub)],
    &[
        ("*", i64::checked_mul),
        ("//", floor_div),
        ("%", |a, b| a.checked_sub(floor_div(a, b)?.checked_mul(b)?)),
    ],
];

fn floor_div(a: i64, b: i64) -> Option<i64> {
    Some(a.checked_div(b)? - i64::from(a % b != 0 && (a < 0) != (b < 0)))
}

pub enum Formula {
    Number(i64),
    Variable(String),
    Not(Box<Formula>),
    /// Operators of one level, applied from the left.
    Chain(Box<Formula>, Vec<(Operator, Formula)>),
    /// `a < b < c`: each of them must hold.
    Comparisons(Box<Formula>, Vec<(Operator, Formula)>),
}

pub enum Effect {
    Assert,
    Assign(String),
}

pub struct Statement {
    pub line: usize,
    pub source: String,
    pub effect: Effect,
    pub formula: Formula,
}

impl Formula {
    /// Its value, given that of each variable.
    pub fn evaluate(&self, read: &mut dyn FnMut(&str) -> Option<i64>) -> Option<i64> {
        match self {
            Formula::Number(number) => Some(*number),
            Formula::Variable(name) => read(name),
            Formula::Not(inner) => Some((inner.evaluate(read)? == 0).into()),
            Formula::Chain(first, rest) => {
                rest.iter().try_fold(first.evaluate(read)?, |left, (apply, right)| {
                    apply(left, right.evaluate(read)?)
                })
            }
            Formula::Comparisons(first, rest) => {
                let start = (first.evaluate(read)?, 1);
                let all = rest.iter().try_fold(start, |(left, holds), (compare, right)| {
                    let right = right.evaluate(read)?;
                    Some((right, holds & compare(left, right)?))
                });
                all.map(|(_, holds)| holds)
            }
        }
    }
}

/// `assigned` holds the variables that earlier blocks have set, and gains those of this one.
pub fn parse(code: &str, line: usize, assigned: &mut BTreeSet<String>) -> Result<Vec<Statement>> {
    let text = &mut Cursor::new(code, line, Dialect::Python);
    let mut statements = Vec::new();
    while !text.rest().is_empty() {
        if !text.eat("\n") && !text.eat(";") {
            // What is not understood may well be good Python.
            statements.extend(statement(text, assigned).map_err(
                |problem| match problem.fault {
                    Fault::Invalid => Problem {
                        fault: Fault::Unsupported,
                        text: format!("this Python: {}", problem.text),
                        ..problem
                    },
                    _ => problem,
                },
            )?);
        }
    }
    Ok(statements)
}

fn statement(text: &mut Cursor, assigned: &mut BTreeSet<String>) -> Result<Option<Statement>> {
    let start = text.clone();
    let (effect, formula) = match text.word("a statement")? {
        "print" => return skip(text).map(|()| None),
        "assert" => (Effect::Assert, formula(text, 0, assigned)?),
        name => {
            let update: Option<Operator> = match text.take_while(|c| "+-=".contains(c)) {
                "=" => None,
                "+=" => Some(i64::checked_add),
                "-=" => Some(i64::checked_sub),
                _ => return start.expected("assert, print or an assignment"),
            };
            let mut value = formula(text, 0, assigned)?;
            if let Some(update) = update {
                value =
                    Formula::Chain(Box::new(Formula::Variable(name.into())), vec![(update, value)]);
            }
            assigned.insert(name.to_owned());
            (Effect::Assign(name.to_owned()), value)
        }
    };
    let source = start.rest()[..start.rest().len() - text.rest().len()].trim().to_owned();
    if matches!(effect, Effect::Assert) && text.eat(",") {
        skip(text)?;
    }
    match text.rest().chars().next() {
        None | Some('\n' | ';') => {
            Ok(Some(Statement { line: start.line(), source, effect, formula }))
        }
        _ => text.expected("the end of the statement"),
    }
}

/// Passes over what is only there to be printed.
fn skip(text: &mut Cursor) -> Result<()> {
    let mut depth = 0;
    while let Some(next) = text.rest().chars().next().filter(|c| depth > 0 || !"\n;".contains(*c)) {
        if text.quoted("'", "'")?.is_none() && text.quoted("\"", "\"")?.is_none() {
            depth += i64::from(next == '(') - i64::from(next == ')');
            text.advance(next.len_utf8());
        }
    }
    Ok(())
}

fn formula(text: &mut Cursor, level: usize, assigned: &BTreeSet<String>) -> Result<Formula> {
    let Some(operators) = LEVELS.get(level) else { return operand(text, assigned) };
    let is_negated = level == COMPARISON && text.eat("not");
    let (first, mut rest) = (formula(text, level + 1, assigned)?, Vec::new());
    while let Some((_, operator)) = operators.iter().find(|(symbol, _)| text.eat(symbol)) {
        rest.push((*operator, formula(text, level + 1, assigned)?));
    }
    let whole = match level {
        _ if rest.is_empty() => first,
        COMPARISON => Formula::Comparisons(Box::new(first), rest),
        _ => Formula::Chain(Box::new(first), rest),
    };
    Ok(if is_negated { Formula::Not(Box::new(whole)) } else { whole })
}

fn operand(text: &mut Cursor, assigned: &BTreeSet<String>) -> Result<Formula> {
    if text.sees(|c| c == '(') {
        return text.bracketed(("(", ")"), |text| formula(text, 0, assigned));
    }
    if !text.sees(|c| c.is_ascii_alphabetic() || c == '_') {
        return text.number("a whole number or a name").map(Formula::Number);
    }
    let start = text.clone();
    let name = text.take_while(|c| is_word(c) || c == '.');
    if variables::exists(name) || assigned.contains(name) {
        Ok(Formula::Variable(name.to_owned()))
    } else {
        start.unsupported(format!("the name {name}"))
    }
}
