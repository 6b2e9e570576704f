//! A recursive-descent parser for the three output notations and those of MinMaxGD and ETVO.
//!
//! ```text
//! sum     = product { "+" product }
//! product = factor { [ "." ] factor }
//! factor  = ( "g" | "d" ) [ exponent | "*" ] | ( "e" | "eps" | "top" | "(" sum ")" ) { "*" | power }
//! ```

use super::print::SUPERSCRIPTS;
use crate::runtime::{InterruptPoller, memory};
use crate::series::form::Series;
use crate::series::monomial::{INFINITY, NEG_INFINITY, make_overflow_error, narrow_exponent};
use crate::{Error, Result};

/// The maximum nesting depth of brackets, which keeps the recursion from overflowing the stack.
const MAX_DEPTH: usize = 100;

const PLUS: &[&str] = &["+", "⊕", r"\oplus"];
const TIMES: &[&str] = &[".", "·", "⋅", "⊗", r"\otimes", r"\cdot"];
const STAR: &[&str] = &["*", "∗", "⋆", r"\ast", r"\star"];
const MINUS: &[&str] = &["-", "−", "–"];
const INFINITE: &[&str] = &["infinity", "infty", "inf", "Inf", "oo", "∞", r"\infty"];
const GAMMA: &[&str] = &["gamma", "g", "γ", r"\gamma"];
const DELTA: &[&str] = &["delta", "d", "δ", r"\delta"];
const EPSILON: &[&str] = &["epsilon", "eps", "ε", "ϵ", r"\varepsilon", r"\epsilon"];
const TOP: &[&str] = &["top", "Top", "T", "⊤", r"\top"];
const BRACKETS: [(&[&str], &[&str]); 3] = [
    (&["(", r"\left("], &[")", r"\right)"]),
    (&["[", r"\left["], &["]", r"\right]"]),
    (&["{"], &["}"]),
];

impl Series {
    /// Parses an expression of sums, products, powers and stars. Errors include the column.
    pub fn parse(text: &str) -> Result<Self> {
        Self::parse_with_infinity(text, None)
    }

    /// Like [`Self::parse`], but exponents of magnitude `infinity` or more are read as ±∞.
    pub fn parse_with_infinity(text: &str, infinity: Option<u64>) -> Result<Self> {
        let text = text.trim_start_matches('\u{feff}');
        let mut parser = Parser {
            text,
            rest: text,
            infinity,
            poller: InterruptPoller::default(),
        };
        let in_dollars = parser.consume_any(&["$$", "$"]);
        let series = parser.parse_sum(0)?;
        if in_dollars && !parser.consume_any(&["$$", "$"]) {
            return Err(parser.make_expected_error("\"$\""));
        }
        parser.skip_whitespace();
        match parser.rest {
            "" => Ok(series),
            _ => Err(parser.make_expected_error("\"+\", a factor or the end")),
        }
    }
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    infinity: Option<u64>,
    poller: InterruptPoller,
}

impl<'a> Parser<'a> {
    /// Skips whitespace and LaTeX thin spaces (`\,`).
    fn skip_whitespace(&mut self) {
        self.rest = self.rest.trim_start();
        while let Some(rest) = self.rest.strip_prefix(r"\,") {
            self.rest = rest.trim_start();
        }
    }

    /// Consumes the first of `spellings` that comes next, and returns whether there was one.
    fn consume_any(&mut self, spellings: &[&str]) -> bool {
        self.skip_whitespace();
        let rest = spellings
            .iter()
            .find_map(|spelling| self.rest.strip_prefix(spelling));
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    /// Runs `parse`, and backtracks if it returns false.
    fn try_parse(&mut self, parse: impl FnOnce(&mut Self) -> bool) -> bool {
        let saved = self.rest;
        let is_match = parse(self);
        if !is_match {
            self.rest = saved;
        }
        is_match
    }

    /// Parses and evaluates a `sum` of the grammar. `depth` is the number of enclosing brackets.
    fn parse_sum(&mut self, depth: usize) -> Result<Series> {
        // Collect monomials and sort them once, which is faster than adding them one by one.
        let (mut terms, mut periodic) = (Vec::new(), Series::EPSILON);
        self.skip_whitespace();
        let start = self.rest;
        loop {
            let part = self.parse_product(depth)?;
            self.poller.step(256 + part.terms().len())?;
            if part.terms().len() > 1 || part.is_periodic() {
                periodic = self.locate_error(start, periodic.oplus(&part))?;
            } else {
                memory::try_reserve(&mut terms, 1)?;
                terms.extend_from_slice(part.p());
            }
            if !self.consume_any(PLUS) {
                let sum = Series::polynomial(terms).and_then(|p| p.oplus(&periodic));
                return self.locate_error(start, sum);
            }
        }
    }

    /// Parses and evaluates a `product` of the grammar. `depth` is the number of enclosing
    /// brackets.
    fn parse_product(&mut self, depth: usize) -> Result<Series> {
        let mut product: Option<Series> = None;
        loop {
            let required = product.is_none() || self.consume_any(TIMES);
            self.skip_whitespace();
            let start = self.rest;
            product = match (self.parse_factor(depth)?, product) {
                (Some(factor), None) => Some(factor),
                (Some(factor), Some(product)) => {
                    self.poller.step(256 + product.terms().len())?;
                    Some(self.locate_error(start, product.otimes(&factor))?)
                }
                (None, Some(product)) if !required => return Ok(product),
                (None, _) => return Err(self.make_expected_error("g, d, e, eps, top or a bracket")),
            };
        }
    }

    /// Parses and evaluates a `factor` of the grammar, or returns `None` if none starts here.
    /// `depth` is the number of enclosing brackets.
    fn parse_factor(&mut self, depth: usize) -> Result<Option<Series>> {
        let start = self.rest;
        let mut value = if self.consume_any(GAMMA) {
            return self.parse_variable(|n| Series::monomial(n, 0)).map(Some);
        } else if self.consume_any(DELTA) {
            return self.parse_variable(|t| Series::monomial(0, t)).map(Some);
        } else if self.consume_any(EPSILON) {
            Series::EPSILON
        } else if self.consume_any(TOP) {
            Series::top()
        } else if self.consume_any(&["e"]) {
            Series::e()
        } else if let Some((_, closing)) = BRACKETS
            .iter()
            .find(|(opening, _)| self.consume_any(opening))
        {
            if depth == MAX_DEPTH {
                let message = format!("brackets are nested more than {MAX_DEPTH} deep");
                return self.locate_error(start, Err(Error::Invalid(message)));
            }
            let inner = self.parse_sum(depth + 1)?;
            self.expect_closing(closing)?;
            inner
        } else {
            return Ok(None);
        };
        loop {
            self.skip_whitespace();
            let start = self.rest;
            self.poller.step(256 + value.terms().len())?;
            let result = if self.consume_superscript_star() || self.consume_any(STAR) {
                value.star()
            } else if let Some(exponent) = self.parse_superscript()? {
                match exponent {
                    0.. if exponent != INFINITY => value.power(exponent as u64),
                    _ => Err(Error::Invalid(
                        "only g and d take negative or infinite exponents".into(),
                    )),
                }
            } else {
                return Ok(Some(value));
            };
            value = self.locate_error(start, result)?;
        }
    }

    /// Parses the exponent or star after γ or δ. ETVO omits the `^`, as in `g2.d-3`. `power` maps
    /// an exponent to that power of the variable.
    fn parse_variable(&mut self, power: fn(i64) -> Series) -> Result<Series> {
        if self.consume_superscript_star() {
            return power(1).star();
        }
        let is_plus_infinity =
            |parser: &mut Self| parser.consume_any(&["+"]) && parser.consume_any(INFINITE);
        let exponent = match self.parse_superscript()? {
            None if self.try_parse(is_plus_infinity) => Some(INFINITY),
            None if self.rest.starts_with('+') => None,
            None => self.parse_number()?,
            exponent => exponent,
        };
        self.skip_whitespace();
        let start = self.rest;
        if !self.consume_any(STAR) {
            return Ok(power(exponent.unwrap_or(1)));
        }
        // Reject `g^2*d^3` (intended as a product) and `g^2 d^3*` (intended as the star of both).
        let is_end_of_term = |parser: &mut Self| {
            parser.consume_any(PLUS) || BRACKETS.iter().any(|(_, end)| parser.consume_any(end))
        };
        let suffix = self.rest;
        if exponent.is_none() && (suffix.trim().is_empty() || is_end_of_term(self)) {
            self.rest = suffix;
            return power(1).star();
        }
        let message = "\"*\" is the star, and needs brackets around its operand, as in \
                     (g^2 d^3)*. A product is written with a space or \".\"";
        self.locate_error(start, Err(Error::Invalid(message.into())))
    }

    /// Consumes `^*` or `^{*}` if it comes next, and returns whether it did.
    fn consume_superscript_star(&mut self) -> bool {
        let braced = |parser: &mut Self| {
            parser.consume_any(&["{"]) && parser.consume_any(STAR) && parser.consume_any(&["}"])
        };
        self.try_parse(|parser| {
            parser.consume_any(&["^"]) && (parser.consume_any(STAR) || braced(parser))
        })
    }

    /// Parses an exponent after `^` or in superscript digits.
    fn parse_superscript(&mut self) -> Result<Option<i64>> {
        if !self.consume_any(&["^"]) {
            let sign = if self.consume_any(&["⁻"]) { -1 } else { 1 };
            let has_sign = sign < 0 || self.consume_any(&["⁺"]);
            let digit = |character| {
                SUPERSCRIPTS
                    .iter()
                    .position(|&superscript| superscript == character)
                    .map(|value| value as u32)
            };
            return match self.parse_digits(sign, digit)? {
                None if has_sign => Err(self.make_expected_error("superscript digits")),
                exponent => Ok(exponent),
            };
        }
        let bracket = BRACKETS
            .iter()
            .find(|(opening, _)| self.consume_any(opening));
        let exponent = self.parse_number()?;
        let exponent = exponent.ok_or_else(|| self.make_expected_error("an integer or inf"))?;
        if let Some((_, closing)) = bracket {
            self.expect_closing(closing)?;
        }
        Ok(Some(exponent))
    }

    /// Parses an optionally signed integer or infinity, or returns `None` if none starts here. A
    /// decimal fraction, scientific notation or a sign alone is an error.
    fn parse_number(&mut self) -> Result<Option<i64>> {
        let sign = if self.consume_any(MINUS) { -1 } else { 1 };
        let has_sign = sign < 0 || self.consume_any(&["+"]);
        if self.consume_any(INFINITE) {
            return Ok(Some(if sign < 0 { NEG_INFINITY } else { INFINITY }));
        }
        let start = self.rest;
        let number = self.parse_digits(sign, |character| character.to_digit(10))?;
        let fraction = self.rest.strip_prefix(['.', ',', 'e', 'E']);
        if number.is_some()
            && fraction
                .is_some_and(|tail| tail.starts_with(|character: char| character.is_ascii_digit()))
        {
            let message = "an exponent must be an integer, written in digits only";
            return self.locate_error(start, Err(Error::Invalid(message.into())));
        }
        match number {
            None if has_sign => Err(self.make_expected_error("an integer or inf")),
            number => Ok(number),
        }
    }

    /// Parses a run of decimal digits and multiplies it by `sign`, or returns `None` if there is no
    /// digit. `digit` maps a character to its value. A magnitude of at least `self.infinity` gives
    /// ±∞.
    fn parse_digits(
        &mut self,
        sign: i128,
        digit: impl Fn(char) -> Option<u32>,
    ) -> Result<Option<i64>> {
        let (start, mut value) = (self.rest, 0i128);
        let mut chars = start.chars();
        while let Some(digit) = chars.next().and_then(&digit) {
            value = 10 * value + i128::from(digit);
            if value > u64::MAX.into() {
                return self.locate_error(start, Err(make_overflow_error()));
            }
            self.rest = chars.as_str();
        }
        if self.rest.len() == start.len() {
            return Ok(None);
        }
        if self
            .infinity
            .is_some_and(|threshold| value >= threshold.into())
        {
            return Ok(Some(if sign < 0 { NEG_INFINITY } else { INFINITY }));
        }
        self.locate_error(start, narrow_exponent(sign * value))
            .map(Some)
    }

    /// Consumes one of the `closing` spellings of a bracket, or fails.
    fn expect_closing(&mut self, closing: &[&str]) -> Result<()> {
        match self.consume_any(closing) {
            true => Ok(()),
            false => Err(self.make_expected_error(&format!("\"{}\"", closing[0]))),
        }
    }

    /// Returns the syntax error "expected `description`" at the current position.
    fn make_expected_error(&self, description: &str) -> Error {
        let actual = match self.rest.chars().next() {
            Some(next) => format!("found \"{}\"", next.escape_debug()),
            None => "the text ends".into(),
        };
        Error::Invalid(
            self.format_located(self.rest, &format!("expected {description}, but {actual}")),
        )
    }

    /// Adds the position at which `rest` starts to the error of `result`.
    fn locate_error<T>(&self, rest: &'a str, result: Result<T>) -> Result<T> {
        result.map_err(|error| match error {
            Error::Invalid(message) => Error::Invalid(self.format_located(rest, &message)),
            Error::Overflow(message) => Error::Overflow(self.format_located(rest, &message)),
            Error::Limit(message) => Error::Limit(self.format_located(rest, &message)),
            other => other,
        })
    }

    /// Formats the position of `rest` and `message`, followed by an excerpt with a caret under it.
    fn format_located(&self, rest: &str, message: &str) -> String {
        const CONTEXT_CHARS: usize = 30;
        let prefix = &self.text[..self.text.len() - rest.len()];
        let line_prefix = prefix.rsplit('\n').next().unwrap_or(prefix);
        let column = line_prefix.chars().count();
        let line = match self.text.trim_end().contains('\n') {
            true => format!("line {}, ", prefix.matches('\n').count() + 1),
            false => String::new(),
        };
        let suffix = rest
            .lines()
            .next()
            .unwrap_or(rest)
            .chars()
            .take(CONTEXT_CHARS);
        let excerpt: String = (line_prefix
            .chars()
            .skip(column.saturating_sub(CONTEXT_CHARS)))
        .chain(suffix)
        .map(sanitize_char)
        .collect();
        let padding = " ".repeat(column.min(CONTEXT_CHARS));
        format!(
            "{line}column {}: {message}\n  {excerpt}\n  {padding}^",
            column + 1
        )
    }
}

/// Replaces a character that a terminal would interpret by one that keeps the columns aligned.
fn sanitize_char(character: char) -> char {
    match character {
        _ if character.is_whitespace() => ' ',
        '\\' | '"' | '\'' => character,
        _ if character.escape_debug().len() > 1 => '?',
        _ => character,
    }
}
