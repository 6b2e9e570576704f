"""OR-Tools CP-SAT on a DISPLIB problem, in a process of its own as for `cp_sat`.

Each operation is optional, and each pair on a resource has an order variable. A rank orders the
events of one instant, as a solution's event list does, so that trains cannot swap resources.
"""

import gzip
import json
import subprocess
import sys
from collections import defaultdict
from itertools import combinations
from pathlib import Path
from typing import Any

# The number of ranks per unit of time.
_RANKS = 64


def solve_problem(path: Path, limit: float) -> dict[str, Any]:
    """Return the cost, if any was found, and the bound, on one thread.

    It runs with and without `interleave_search`, and returns the better result.
    """
    results: list[dict[str, Any]] = []
    for setting in ("default", "interleaved"):
        command = [sys.executable, __file__, str(path), str(limit), setting]
        results.append(json.loads(subprocess.check_output(command)))
        if results[-1]["cost"] == results[-1]["bound"]:
            break
    return min(results, key=lambda result: (result["cost"] is None, result["cost"] or 0))


def _solve_model(problem: dict[str, Any], limit: float, interleave: bool) -> dict[str, Any]:
    from ortools.sat.python import cp_model

    model, trains = cp_model.CpModel(), problem["trains"]
    steps = [step for train in trains for step in train]
    horizon = max(step.get("start_lb", 0) for step in steps) + sum(s["min_duration"] for s in steps)
    uses, starts, visits = defaultdict(list), {}, {}
    for train_index, train in enumerate(trains):
        bounds = [(step.get("start_lb", 0), step.get("start_ub", horizon)) for step in train]
        start = [model.new_int_var(_RANKS * a, _RANKS * (b + 1) - 1, "") for a, b in bounds]
        visit, entering = [model.new_bool_var("") for _ in train], defaultdict(list)
        model.add(visit[0] == 1)
        for index, step in enumerate(train):
            end = model.new_int_var(0, _RANKS * (horizon + 1), "")
            taken = [model.new_bool_var("") for _ in step["successors"]]
            model.add(end >= start[index] + (_RANKS * step["min_duration"] or 1)).only_enforce_if(
                visit[index]
            )
            for successor, is_taken in zip(step["successors"], taken, strict=True):
                model.add(start[successor] == end).only_enforce_if(is_taken)
                entering[successor].append(is_taken)
            for arcs in filter(None, (taken, entering[index])):
                model.add(sum(arcs) == visit[index])
            for claim in step.get("resources", []):
                release = end + (_RANKS * claim.get("release_time", 0) or 1)
                uses[claim["resource"]].append((train_index, start[index], release, visit[index]))
            starts[train_index, index], visits[train_index, index] = start[index], visit[index]
    for claims in uses.values():
        for a, b in combinations(claims, 2):
            if a[0] != b[0]:
                first = model.new_bool_var("")
                model.add(a[2] <= b[1]).only_enforce_if(first, a[3], b[3])
                model.add(b[2] <= a[1]).only_enforce_if(~first, a[3], b[3])
    costs = []
    for term in problem["objective"]:
        operation, threshold = (term["train"], term["operation"]), term.get("threshold", 0)
        delay, is_late = model.new_int_var(0, horizon, ""), model.new_bool_var("")
        model.add(_RANKS * (threshold + delay + 1) > starts[operation]).only_enforce_if(
            visits[operation]
        )
        model.add(starts[operation] < _RANKS * threshold).only_enforce_if(
            visits[operation], ~is_late
        )
        costs += [term.get("coeff", 0) * delay, term.get("increment", 0) * is_late]
    model.minimize(sum(costs))
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds, solver.parameters.num_workers = limit, 1
    solver.parameters.interleave_search = interleave
    has_solution = solver.solve(model) in (cp_model.OPTIMAL, cp_model.FEASIBLE)
    return {
        "cost": solver.objective_value if has_solution else None,
        "bound": solver.best_objective_bound,
    }


if __name__ == "__main__":
    document = json.loads(gzip.decompress(Path(sys.argv[1]).read_bytes()))
    json.dump(_solve_model(document, float(sys.argv[2]), sys.argv[3] == "interleaved"), sys.stdout)
