"""A job shop as a system of users and resources."""

from pathlib import Path

from maxplus.plans import Leg, Resource, System, User


def read_job_shop(path: Path) -> System:
    """Read JSPLIB's format: the job and machine counts, then (machine, duration) pairs per job."""
    lines = (line for line in path.read_text().splitlines() if line.strip()[:1].isdigit())
    (_, machines), *jobs = ([int(word) for word in line.split()] for line in lines)
    users = []
    for number, job in enumerate(jobs):
        steps = zip(job[::2], job[1::2], strict=True)
        # The legs of zero duration let a job wait between machines without holding either.
        legs = [leg for m, time in steps for leg in (Leg(None, time, f"m{m}"), Leg(time=0))]
        users.append(User(f"job {number}", "shop", legs[:-1]))
    return System([Resource(f"m{m}") for m in range(machines)], users)
