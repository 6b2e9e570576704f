"""Series in pure Python, as lists of dates over a window of events.

An operand is a triple (p, q, r) with finite exponents. The period of a result is not computed.
"""

import math

EPSILON = -math.inf

type Term = tuple[int, int]
type Triple = tuple[tuple[Term, ...], tuple[Term, ...], Term]
type Place = tuple[int, int, int, int]


def expand_terms(series: Triple, end: int) -> list[Term]:
    """Return the terms before event `end`, in order."""
    p, q, (events, time) = series
    terms = [term for term in p if term[0] < end]
    for event, date in q:
        terms += [(k, date + repeat * time) for repeat, k in enumerate(range(event, end, events))]
    return sorted(terms)


def compute_dater(terms: list[Term], window: range) -> list[float]:
    """Return the dater of a sum of terms."""
    values = [EPSILON] * len(window)
    for event, date in terms:
        if event < window.stop and date > values[index := max(event - window.start, 0)]:
            values[index] = date
    for index in range(1, len(values)):
        if values[index] < values[index - 1]:
            values[index] = values[index - 1]
    return values


def add_series(a: Triple, b: Triple, window: range) -> list[float]:
    return compute_dater(expand_terms(a, window.stop) + expand_terms(b, window.stop), window)


def meet_series(a: Triple, b: Triple, window: range) -> list[float]:
    return list(
        map(
            min, *(compute_dater(expand_terms(s, window.stop), window) for s in (a, b)), strict=True
        )
    )


def multiply_series(a: Triple, b: Triple, window: range) -> list[float]:
    """Return the dater of a ⊗ b. Neither factor may have a negative event exponent."""
    left, right = expand_terms(a, window.stop), expand_terms(b, window.stop)
    return compute_dater([(n + m, t + s) for n, t in left for m, s in right], window)


def compute_star(a: Triple, window: range) -> list[float]:
    """Return the dater of a*. Event exponents must be positive, and `window` must start at 0."""
    terms, values = expand_terms(a, window.stop), [0.0]
    for k in window[1:]:
        values.append(max([values[-1], *(t + values[k - n] for n, t in terms if n <= k)]))
    return values


def divide_left(a: Triple, b: Triple, window: range) -> list[float]:
    """Return the dater of a \\ b. Both must be periodic, and `a` must grow no faster than `b`."""
    (a_events, a_time), (b_events, b_time) = a[2], b[2]
    # After both transients, `b` grows at least as much as `a` in `repeat_count` periods of `a`, so
    # later terms cannot lower the minimum.
    repeat_count = next(
        n for n in range(1, b_events + 1) if n * a_events // b_events * b_time >= n * a_time
    )
    transient_end = max(a[1][0][0], b[1][0][0] - window.start)
    terms = expand_terms(a, transient_end + repeat_count * a_events + 1)
    bound_window = range(window.start, window.stop + terms[-1][0])
    bound = compute_dater(expand_terms(b, bound_window.stop), bound_window)
    return [min(bound[index + n] - t for n, t in terms) for index in range(len(window))]


def simulate_response(places: list[Place], size: int, start: int, events: int) -> list[list[float]]:
    """Return column `start` of A* for each event. A place is (target, source, tokens, time).

    Places without tokens must lead from lower to higher transition indices.
    """
    sorted_places = sorted(places)
    history: list[list[float]] = []
    state = [0 if node == start else EPSILON for node in range(size)]
    for k in range(events):
        state = state.copy()
        history.append(state)
        for target, source, tokens, time in sorted_places:
            if tokens <= k and (date := history[k - tokens][source] + time) > state[target]:
                state[target] = date
    return history


OPERATIONS = {
    "add": add_series,
    "mul": multiply_series,
    "inf": meet_series,
    "star": compute_star,
    "ldiv": divide_left,
}
