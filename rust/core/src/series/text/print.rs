//! Formatting in three notations, all of which the parser accepts.

use std::fmt::{self, Write};

use crate::series::form::Series;
use crate::series::monomial::{INFINITY, Monomial, NEG_INFINITY};

pub(super) const SUPERSCRIPTS: [char; 10] = ['⁰', '¹', '²', '³', '⁴', '⁵', '⁶', '⁷', '⁸', '⁹'];

/// A notation for formatting a series.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Notation {
    /// `γ⁰δ¹ ⊕ γ²δ³(γ³δ⁴)*`
    Unicode,
    /// `g^0 d^1 + g^2 d^3 (g^3 d^4)*`
    Ascii,
    /// `\gamma^{0}\delta^{1} \oplus \gamma^{2}\delta^{3}(\gamma^{3}\delta^{4})^*`
    Latex,
}

impl Notation {
    /// Returns the one of the three spellings that belongs to this notation.
    fn select_spelling(self, [unicode, ascii, latex]: [&'static str; 3]) -> &'static str {
        match self {
            Self::Unicode => unicode,
            Self::Ascii => ascii,
            Self::Latex => latex,
        }
    }

    /// Writes `exponent`, which may be ±∞, as a superscript in this notation.
    fn write_exponent(self, out: &mut dyn Write, exponent: i64) -> fmt::Result {
        match (exponent, self) {
            (INFINITY, _) => out.write_str(self.select_spelling(["^∞", "^inf", r"^{\infty}"])),
            (NEG_INFINITY, _) => {
                out.write_str(self.select_spelling(["^-∞", "^-inf", r"^{-\infty}"]))
            }
            (_, Self::Ascii) => write!(out, "^{exponent}"),
            (_, Self::Latex) => write!(out, "^{{{exponent}}}"),
            (_, Self::Unicode) => exponent.to_string().chars().try_for_each(|digit| {
                out.write_char(
                    digit
                        .to_digit(10)
                        .map_or('⁻', |value| SUPERSCRIPTS[value as usize]),
                )
            }),
        }
    }

    /// Writes `terms` separated by ⊕, and nothing if there are none.
    fn write_sum(self, out: &mut dyn Write, terms: &[Monomial]) -> fmt::Result {
        for (index, &term) in terms.iter().enumerate() {
            if index > 0 {
                out.write_str(self.plus_sign())?;
            }
            if term == Monomial::E {
                out.write_char('e')?;
                continue;
            }
            out.write_str(self.select_spelling(["γ", "g", r"\gamma"]))?;
            self.write_exponent(out, term.event)?;
            out.write_str(self.select_spelling(["δ", " d", r"\delta"]))?;
            self.write_exponent(out, term.date)?;
        }
        Ok(())
    }

    /// The spelling of ⊕, with a space on each side.
    fn plus_sign(self) -> &'static str {
        self.select_spelling([" ⊕ ", " + ", r" \oplus "])
    }

    /// Writes `series` as ε, as ⊤, or as p ⊕ q r* without its empty parts.
    fn write_series(self, out: &mut dyn Write, series: &Series) -> fmt::Result {
        if series.is_epsilon() {
            return out.write_str(self.select_spelling(["ε", "eps", r"\varepsilon"]));
        }
        if *series == Series::top() {
            return out.write_str(self.select_spelling(["⊤", "top", r"\top"]));
        }
        self.write_sum(out, series.p())?;
        if !series.is_periodic() {
            return Ok(());
        }
        if !series.p().is_empty() {
            out.write_str(self.plus_sign())?;
        }
        match series.q() {
            [Monomial::E] => {}
            [_] => {
                self.write_sum(out, series.q())?;
                out.write_str(self.select_spelling(["", " ", ""]))?;
            }
            pattern => {
                out.write_char('(')?;
                self.write_sum(out, pattern)?;
                out.write_char(')')?;
            }
        }
        out.write_char('(')?;
        self.write_sum(out, &[series.r()])?;
        out.write_str(self.select_spelling([")*", ")*", ")^*"]))
    }
}

impl Series {
    /// Returns a value that formats the series in `notation`, which [`Series::parse`] accepts.
    pub fn display(&self, notation: Notation) -> impl fmt::Display {
        struct SeriesDisplay<'a>(&'a Series, Notation);
        impl fmt::Display for SeriesDisplay<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.1.write_series(f, self.0)
            }
        }
        SeriesDisplay(self, notation)
    }
}

impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Notation::Unicode.write_series(f, self)
    }
}
