"""The exception hierarchy."""

from collections.abc import Iterable


class MaxPlusError(Exception):
    """The base class of every error that maxplus raises."""


class InputError(MaxPlusError, ValueError):
    """An argument or a file is invalid. The message names the location, the value and the cause."""


class PositiveCircuitError(InputError):
    """A circuit of positive weight makes longest paths infinite.

    Attributes:
        circuit: The circuit in order: rows of a matrix, or arcs of a graph.
    """

    def __init__(self, message: str, circuit: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.circuit = tuple(circuit)


class DeadlockError(PositiveCircuitError):
    """A circuit of positive weight has no tokens, so its events wait for each other indefinitely.

    Attributes:
        circuit: The arcs or activities of the circuit, in order.
        events: The names of its events, where they have names.
    """

    def __init__(
        self, message: str, circuit: Iterable[int] = (), events: Iterable[str] = ()
    ) -> None:
        super().__init__(message, circuit)
        self.events = tuple(events)


class InfeasibleError(MaxPlusError):
    """The input is well formed, but nothing satisfies it.

    Attributes:
        constraints: Constraints that cannot hold together, by their names in the input.
    """

    def __init__(self, message: str, constraints: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.constraints = tuple(constraints)


class LimitError(MaxPlusError):
    """The input or the result exceeds a documented limit."""


class OutOfMemoryError(LimitError, MemoryError):
    """The computation needs more memory than is available."""


class IntegerOverflowError(LimitError, OverflowError):
    """An exact value does not fit its integer type."""
