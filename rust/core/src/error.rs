//! The error type of the crate.

use std::fmt;

/// The reason why a computation failed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Error {
    /// An argument is invalid. The message names the argument and the violated constraint.
    Invalid(String),
    /// A circuit of positive weight has no tokens, so its events wait for each other.
    Deadlock {
        /// The arcs of the circuit, in order.
        circuit: Vec<usize>,
    },
    /// A circuit of positive weight makes longest paths infinite.
    PositiveCircuit {
        /// The circuit in order: arcs of a graph, or rows of a matrix.
        circuit: Vec<usize>,
    },
    /// An exact value does not fit its integer type.
    Overflow(String),
    /// The input exceeds a documented size or iteration limit.
    Limit(String),
    /// An allocation exceeds the available memory.
    Memory(String),
    /// The caller requested an interrupt; see [`crate::runtime::run_interruptible`].
    Interrupted,
}

/// A value or an [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Invalid(message)
            | Self::Overflow(message)
            | Self::Limit(message)
            | Self::Memory(message) => f.write_str(message),
            Self::Deadlock { circuit } => write!(
                f,
                "deadlock: the circuit of arcs {} has positive weight and no tokens",
                format_circuit(circuit)
            ),
            Self::PositiveCircuit { circuit } => write!(
                f,
                "the circuit {} has positive weight, so the longest paths through it are infinite",
                format_circuit(circuit)
            ),
            Self::Interrupted => f.write_str("interrupted"),
        }
    }
}

impl std::error::Error for Error {}

/// Joins the first `MAX_DISPLAYED` indices of `circuit` with arrows.
fn format_circuit(circuit: &[usize]) -> String {
    const MAX_DISPLAYED: usize = 12;
    let displayed: Vec<_> = circuit
        .iter()
        .take(MAX_DISPLAYED)
        .map(usize::to_string)
        .collect();
    if circuit.len() > MAX_DISPLAYED {
        format!("{} → … ({} in all)", displayed.join(" → "), circuit.len())
    } else {
        displayed.join(" → ")
    }
}
