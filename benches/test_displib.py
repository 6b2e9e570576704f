"""DISPLIB and job shops.

Every problem gets the same settings: 10 s, one thread, seed 1. A gap is (cost − best known) ÷ best
known, with the best known values of September 2025, which took up to 10 minutes on 8 threads. A
negative gap improves on that list, which may itself have been improved since. Each DISPLIB solution
has passed the project's checker. The time is that of `solve` with the check, and memory is the peak
of a process that reads and solves a whole family. CP-SAT has the same time limit and one thread,
and a Boolean for the order of each pair of operations on a resource. The better of two settings
counts, and building its model is not timed. The job shops are JSPLIB's, and their optima are known.
"""

import json
from statistics import mean, median

import maxplus as mp
from benches.generators import job_shop
from benches.harness import format_bytes, format_seconds, measure_in_subprocess
from benches.peers import cp_sat_displib

TIME_LIMIT = 10
CP_SAT_INSTANCES = ("nor1_critical_4", "nor1_critical_0", "smi_headway_5", "nor2_4")


def read_best_known(directory):
    return {
        k: v["best"] for k, v in json.loads((directory / "best-known.json").read_text()).items()
    }


def format_cost(cost, bound):
    return "none found" if cost is None else f"{cost:,.0f}" + ", proven" * (bound >= cost)


def format_gaps(gaps):
    return f"median {median(gaps):.1%}, from {min(gaps):.1%} to {max(gaps):.1%}"


def test_solve_displib(bench, shared, tmp_path):
    directory, file = shared / "data" / "displib", tmp_path / "results.json"
    best, results, peak, families = read_best_known(directory), {}, 0, {}
    for name in best:
        families.setdefault(name.rpartition("_")[0], []).append(name)
    for names in families.values():
        run = measure_in_subprocess(
            "results = {}",
            f"""
            for name in {names}:
                traffic = mp.formats.read_displib({str(directory)!r} + f"/{{name}}.json.gz")
                start = time.perf_counter()
                best = mp.plans.solve(traffic, time_limit={TIME_LIMIT})
                results[name] = best.cost, best.bound, time.perf_counter() - start
            with open({str(file)!r}, "w") as file:
                json.dump(results, file)
            """,
        )
        results, peak = results | json.loads(file.read_text()), max(peak, run.peak_bytes)
    assert all(results[name][1] <= best[name] for name in best)
    gaps = {name: (results[name][0] - best[name]) / max(best[name], 1) for name in best}
    bench.add_row(f"All {len(best)}: gap", format_gaps(gaps.values()))
    counts = [sum(gap < 0 for gap in gaps.values()), sum(gap == 0 for gap in gaps.values())]
    proven = sum(bound >= cost for cost, bound, _ in results.values())
    bench.add_row(
        "Better than the best known; equal; proven", f"{counts[0]}; {counts[1]}; {proven}"
    )
    slowest = max(time for *_, time in results.values())
    bench.add_row("The longest call; memory", f"{format_seconds(slowest)}; {format_bytes(peak)}")
    for family, names in families.items():
        bound_gap = median(1 - results[n][1] / results[n][0] if results[n][0] else 0 for n in names)
        result = (
            f"{format_gaps([gaps[name] for name in names])}; its bound is {bound_gap:.0%} lower"
        )
        bench.add_row(f"{family}, {len(names)} problems: gap", result)
    for name in CP_SAT_INSTANCES:
        peer = cp_sat_displib.solve_problem(directory / f"{name}.json.gz", TIME_LIMIT)
        bench.add_row(
            f"{name}, best known {best[name]:,}",
            format_cost(*results[name][:2]),
            f"CP-SAT: {format_cost(**peer)}",
        )


def test_optimize_job_shops(bench, shared):
    directory, gaps = shared / "data" / "jobshop", {}
    for name, best in read_best_known(directory).items():
        optimum = mp.plans.optimize(
            job_shop.read_job_shop(directory / f"{name}.txt"), time_limit=TIME_LIMIT
        )
        assert optimum.bound <= best <= optimum.makespan
        gaps[name] = optimum.makespan / best - 1
    bench.add_row(f"{len(gaps)} job shops: mean gap", f"{mean(gaps.values()):.2%}")
    bench.add_row("Each", ", ".join(f"{name} {gap:.1%}" for name, gap in gaps.items()))
