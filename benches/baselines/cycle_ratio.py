"""The maximum cycle ratio in pure Python: by listing circuits, and by Howard's textbook method."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

type Arc = tuple[int, int, int, int]  # source, target, weight, tokens


def iter_circuits(arcs: Sequence[Arc]) -> Iterator[list[int]]:
    """Yield every simple circuit once, as a list of arc indices. The time is exponential."""
    paths = [[index] for index, arc in enumerate(arcs) if arc[0] <= arc[1]]
    while paths:
        path = paths.pop()
        first, last = arcs[path[0]][0], arcs[path[-1]][1]
        if last == first:
            yield path
            continue
        visited = {arcs[index][1] for index in path}
        for index, (source, target, _, _) in enumerate(arcs):
            if source == last and target >= first and target not in visited:
                paths.append([*path, index])


def solve_howard(arcs: Sequence[Arc]) -> Fraction:
    """Return the maximum cycle ratio by Howard's policy iteration.

    Every node must have an incoming arc, and every circuit a token. Potentials are floats that are
    updated in place, which is the fastest variant in Python.
    """
    node_count = 1 + max(arc[1] for arc in arcs)
    policy = {target: (source, weight, tokens) for source, target, weight, tokens in arcs}
    ratio, potential = [0.0] * node_count, [0.0] * node_count
    while True:
        max_ratio, walk_ids = None, [-1] * node_count
        for start in range(node_count):
            path, node = [], start
            while walk_ids[node] < 0:
                walk_ids[node] = start
                path.append(node)
                node = policy[node][0]
            if walk_ids[node] == start:
                circuit = [policy[member] for member in path[path.index(node) :]]
                circuit_ratio = Fraction(
                    sum(arc[1] for arc in circuit), sum(arc[2] for arc in circuit)
                )
                max_ratio = circuit_ratio if max_ratio is None else max(max_ratio, circuit_ratio)
                ratio[node] = float(circuit_ratio)
            for member in reversed(path):
                source, weight, tokens = policy[member]
                if member == node:
                    continue
                ratio[member] = ratio[source]
                potential[member] = potential[source] + weight - ratio[source] * tokens
        improved = False
        for source, target, weight, tokens in arcs:
            source_ratio = ratio[source]
            if source_ratio >= ratio[target]:
                candidate = potential[source] + weight - source_ratio * tokens
                if source_ratio > ratio[target] or candidate > potential[target] + 1e-6:
                    ratio[target], potential[target] = source_ratio, candidate
                    policy[target] = source, weight, tokens
                    improved = True
        if not improved:
            return max_ratio
