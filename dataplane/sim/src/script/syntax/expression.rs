//! The arguments and results of socket calls, in strace's notation.

use super::cursor::{Cursor, is_word};
use crate::script::report::Result;

#[derive(Clone, Debug, PartialEq)]
pub enum Expression<'a> {
    /// `...`: whatever suits.
    Ellipsis,
    Number(i64),
    Word(&'a str),
    Text(&'a str),
    /// `A|B`.
    Union(Vec<Expression<'a>>),
    /// What is in `[]`, in `{}`, or in the brackets of `htons()` and its like.
    List(Vec<Expression<'a>>),
    /// `name=value`.
    Field(&'a str, Box<Expression<'a>>),
}

pub fn parse<'a>(text: &mut Cursor<'a>) -> Result<Expression<'a>> {
    let mut ahead = text.clone();
    let name = ahead.take_while(is_word);
    // `msg_iov(2)=` repeats the length of its value. The brackets are skipped unread, or each
    // level of nesting would double the work.
    if !name.is_empty() && ahead.quoted("(", ")").is_ok() && ahead.eat("=") {
        *text = ahead;
        return Ok(Expression::Field(name, Box::new(union(text)?)));
    }
    union(text)
}

pub fn union<'a>(text: &mut Cursor<'a>) -> Result<Expression<'a>> {
    let mut terms = vec![term(text)?];
    while text.eat("|") {
        terms.push(term(text)?);
    }
    Ok(if terms.len() == 1 { terms.remove(0) } else { Expression::Union(terms) })
}

fn term<'a>(text: &mut Cursor<'a>) -> Result<Expression<'a>> {
    if text.eat("...") {
        return Ok(Expression::Ellipsis);
    }
    if let Some(string) = text.quoted("\"", "\"")? {
        text.eat("...");
        return Ok(Expression::Text(string));
    }
    if text.sees(|c| c.is_ascii_digit() || c == '-') {
        return text.number("a number").map(Expression::Number);
    }
    let brackets = match text.rest().chars().next() {
        Some('[') => ("[", "]"),
        Some('{') => ("{", "}"),
        _ => match text.word("a value")? {
            "htons" | "htonl" | "inet_addr" | "inet6_addr" => ("(", ")"),
            word => return Ok(Expression::Word(word)),
        },
    };
    text.list(brackets, parse).map(Expression::List)
}

impl<'a> Expression<'a> {
    /// The items of a list.
    pub fn items(&self) -> &[Expression<'a>] {
        if let Expression::List(items) = self { items } else { &[] }
    }

    /// The value of one of a structure's fields.
    pub fn field(&self, wanted: &str) -> Option<&Expression<'a>> {
        self.items().iter().find_map(|item| match item {
            Expression::Field(name, value) if *name == wanted => Some(&**value),
            _ => None,
        })
    }

    /// The value itself, or what a pointer such as `[1]` points to.
    pub fn pointee(&self) -> &Expression<'a> {
        if let [only] = self.items() { only } else { self }
    }
}
