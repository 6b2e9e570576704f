"""A DISPLIB problem by brute force, over every order in which trains can start their operations."""

import math
from functools import cache


def find_min_cost(problem):
    """Return the minimum objective of a DISPLIB document, or `inf` if it is infeasible."""
    trains = problem["trains"]

    def compute_cost(train, operation, time):
        return sum(
            term.get("coeff", 0) * (time - term.get("threshold", 0)) + term.get("increment", 0)
            for term in problem["objective"]
            if (term["train"], term["operation"]) == (train, operation)
            and time >= term.get("threshold", 0)
        )

    def list_claims(train, operation):
        resources = trains[train][operation].get("resources", []) if operation >= 0 else []
        return [(claim["resource"], claim.get("release_time", 0)) for claim in resources]

    @cache
    def find_remaining_cost(positions, releases):
        """`positions` has each train's (operation, start); `releases` (resource, train, time)."""
        if all(
            operation == len(train) - 1
            for (operation, _), train in zip(positions, trains, strict=True)
        ):
            return 0
        best = math.inf
        for train, (operation, start) in enumerate(positions):
            step = (
                trains[train][operation]
                if operation >= 0
                else {"min_duration": 0, "successors": [0]}
            )
            others = [other for other in range(len(trains)) if other != train]
            held = {name for other in others for name, _ in list_claims(other, positions[other][0])}
            for successor in step["successors"]:
                required, following = (
                    {name for name, _ in list_claims(train, successor)},
                    trains[train][successor],
                )
                waits = [
                    time for name, user, time in releases if name in required and user != train
                ]
                time = max(start + step["min_duration"], following.get("start_lb", 0), *waits)
                if not required & held and time <= following.get("start_ub", math.inf):
                    released = {
                        (name, train, time + release)
                        for name, release in list_claims(train, operation)
                    }
                    new_positions = (*positions[:train], (successor, time), *positions[train + 1 :])
                    best = min(
                        best,
                        compute_cost(train, successor, time)
                        + find_remaining_cost(new_positions, releases | released),
                    )
        return best

    return find_remaining_cost(((-1, 0),) * len(trains), frozenset())
