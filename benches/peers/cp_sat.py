"""OR-Tools CP-SAT on one cycle of a system with integer times.

It runs in a process of its own, because OR-Tools and highspy each bring their own HiGHS.
"""

import json
import subprocess
import sys
from typing import Any

# A user's release time, and for each leg its duration, its resource and the resource's headway.
type Job = tuple[int, list[tuple[int, str | None, int]]]


def encode_jobs(system: Any) -> list[Job]:
    """Encode the users of a `plans.System` as JSON values."""
    headway = {resource.name: int(resource.headway) for resource in system.resources}
    return [
        (
            int(user.release),
            [(int(leg.time), leg.resource, headway.get(leg.resource, 0)) for leg in user.route],
        )
        for user in system.users
    ]


def solve_system(system: Any, limits: list[float], **settings: object) -> list[dict[str, Any]]:
    """Return makespan, bound and seconds for each time limit, on one thread."""
    request = json.dumps([encode_jobs(system), limits, settings])
    process = subprocess.run(
        [sys.executable, __file__], input=request, stdout=subprocess.PIPE, text=True, check=True
    )
    results: list[dict[str, Any]] = json.loads(process.stdout)
    return results


def _solve_model(users: list[Job], limit: float, settings: dict[str, Any]) -> dict[str, Any]:
    from ortools.sat.python import cp_model

    model = cp_model.CpModel()
    horizon = max(user[0] for user in users) + sum(t + h for _, legs in users for t, _, h in legs)
    makespan = model.new_int_var(0, horizon, "makespan")
    intervals: dict[str, list[Any]] = {}
    for release, legs in users:
        start: Any = model.new_int_var(release, horizon, "")
        for index, (time, resource, headway) in enumerate(legs):
            # A train that can wait in the loop ahead need not wait on the track, so that interval
            # has a fixed size, which the solver handles best.
            blocking = index + 1 < len(legs) and legs[index + 1][1] is not None
            if blocking:
                end: Any = model.new_int_var(0, horizon, "")
                model.add(end >= start + time)
            else:
                end = start + time
            if resource is not None:
                size = (
                    model.new_int_var(time + headway, horizon, "") if blocking else time + headway
                )
                interval = model.new_interval_var(start, size, end + headway, "")
                intervals.setdefault(resource, []).append(interval)
            start = end
        model.add(makespan >= start)
    for resource_intervals in intervals.values():
        model.add_no_overlap(resource_intervals)
    model.minimize(makespan)
    solver = cp_model.CpSolver()
    for name, value in {"max_time_in_seconds": limit, "num_workers": 1, **settings}.items():
        setattr(solver.parameters, name, value)
    has_solution = solver.solve(model) in (cp_model.OPTIMAL, cp_model.FEASIBLE)
    return {
        "makespan": solver.objective_value if has_solution else None,
        "bound": solver.best_objective_bound,
        "seconds": solver.wall_time,
    }


if __name__ == "__main__":
    jobs, time_limits, parameters = json.load(sys.stdin)
    json.dump([_solve_model(jobs, limit, parameters) for limit in time_limits], sys.stdout)
