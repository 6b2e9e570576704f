"""Li's method in pure Python: enumerate every plan list and compute its event times.

A model is given as for `plans.Model`, and times are dictionaries by (event, cycle).
"""

from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import product

type Arc = tuple[str, str, float, int]
type Plan = tuple[int, ...]
type Times = Mapping[tuple[str, int], float]
# Lower bounds on the event times of the next cycles, the makespan, and the sum of the outputs.
type State = tuple[list[float], float, float]
type Choices = Sequence[Sequence[Sequence[Arc]]]


def collect_plan_arcs(arcs: Sequence[Arc], choices: Choices, plan: Plan) -> list[Arc]:
    """Return the common arcs and those of a plan."""
    return [
        *arcs,
        *(
            arc
            for choice, alternative in zip(choices, plan, strict=True)
            for arc in choice[alternative]
        ),
    ]


def compute_earliest_times(
    events: Sequence[str], cycles: Sequence[Sequence[Arc]], releases: Times
) -> Times | None:
    """Return the earliest times by Bellman–Ford, or `None` if the arcs deadlock."""
    times = {(e, k): max(releases.get((e, k), 0), 0) for k in range(len(cycles)) for e in events}
    edges = [
        ((source, k - min(order, 0)), (target, k + max(order, 0)), weight)
        for k, arcs in enumerate(cycles)
        for source, target, weight, order in arcs
        if k + abs(order) < len(cycles)
    ]
    for _ in range(len(times) + 1):
        has_converged = True
        for source, target, weight in edges:
            if times[source] + weight > times[target] + 1e-9:
                times[target], has_converged = times[source] + weight, False
        if has_converged:
            return times
    return None


def iter_plan_lists(
    events: Sequence[str],
    arcs: Sequence[Arc],
    choices: Choices,
    allowed: Sequence[Sequence[Plan]],
    releases: Times,
) -> Iterator[tuple[tuple[Plan, ...], Times]]:
    """Yield each feasible list of the plans allowed in each cycle, with its times."""
    plan_arcs = {
        plan: collect_plan_arcs(arcs, choices, plan) for plans in allowed for plan in plans
    }
    for plans in product(*allowed):
        if (
            times := compute_earliest_times(events, [plan_arcs[plan] for plan in plans], releases)
        ) is not None:
            yield plans, times


def compute_score(times: Times, outputs: Sequence[str]) -> tuple[float, float]:
    """Return the makespan and the sum of the outputs, rounded so that ties compare equal."""
    total = sum(time for (event, _), time in times.items() if event in outputs)
    return round(max(times.values()), 6), round(total, 6)


def find_best_score(
    events: Sequence[str],
    arcs: Sequence[Arc],
    choices: Choices,
    outputs: Sequence[str],
    allowed: Sequence[Sequence[Plan]],
    releases: Times,
) -> tuple[float, float]:
    """Return the best score over all lists by depth-first enumeration. No order may be negative.

    Each cycle takes one pass over its sorted arcs, and lists with a common prefix share that work.
    """
    event_count, event_index = len(events), {event: index for index, event in enumerate(events)}
    output_indices = [event_index[event] for event in outputs]
    sorted_edges = {}
    for plan in {plan for plans in allowed for plan in plans}:
        plan_arcs = collect_plan_arcs(arcs, choices, plan)
        sorter: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(events, ()))
        for source, target, _, order in plan_arcs:
            if order == 0:
                sorter.add(target, source)
        try:
            rank = {event: index for index, event in enumerate(sorter.static_order())}
        except CycleError:
            continue
        plan_arcs.sort(key=lambda arc: rank[arc[0]])
        sorted_edges[plan] = [
            (event_index[s], event_index[t] + event_count * order, w)
            for s, t, w, order in plan_arcs
        ]
    window_cycles = (
        max(target for edges in sorted_edges.values() for _, target, _ in edges) // event_count + 1
    )
    release_times = [
        releases.get((e, k), 0.0) for k in range(len(allowed) + window_cycles) for e in events
    ]

    def advance_cycle(cycle: int, plan: Plan, state: State) -> State:
        times = state[0].copy()
        for source, target, weight in sorted_edges[plan]:
            if (time := times[source] + weight) > times[target]:
                times[target] = time
        entering = release_times[
            (cycle + window_cycles) * event_count : (cycle + window_cycles + 1) * event_count
        ]
        total = state[2] + sum([times[end] for end in output_indices])
        return times[event_count:] + entering, max(state[1], *times[:event_count]), total

    def search_from(cycle: int, state: State) -> tuple[float, float]:
        if cycle == len(allowed):
            return round(state[1], 6), round(state[2], 6)
        return min(
            [
                search_from(cycle + 1, advance_cycle(cycle, plan, state))
                for plan in feasible_plans[cycle]
            ]
        )

    feasible_plans = [[plan for plan in plans if plan in sorted_edges] for plans in allowed]
    start: State = release_times[: window_cycles * event_count], 0, 0
    return search_from(0, start)
