"""A single-track line with trains in both directions."""

import random

from maxplus.plans import Leg, Resource, System, User


def generate_single_track(
    train_count: int, section_count: int, seed: int = 1, *, loops: bool = True
) -> System:
    """Return a line whose sections take 4 to 15 minutes, with a headway of 1 and integer times.

    Trains have one of three speeds, and are released at about the line's capacity. Without
    `loops`, only every third station has a passing loop.
    """
    rng = random.Random(seed)
    lengths = [rng.randint(4, 15) for _ in range(section_count)]
    users = []
    for train in range(train_count):
        time_factor, is_upward = rng.choice([1.0, 1.3, 1.8]), train % 2 == 0
        route = []
        for section in range(section_count) if is_upward else reversed(range(section_count)):
            length, station = lengths[section], section + is_upward
            time = round(length * time_factor) + rng.randint(0, 2)
            route.append(Leg(f"S{station}", time, f"track {section}", length=length))
            if 0 < station < section_count and (loops or station % 3 == 0):
                route.append(Leg(time=rng.randint(0, 2)))
        start, release = f"S{0 if is_upward else section_count}", rng.randint(0, 10 * train_count)
        users.append(User(f"train {train}", start, route, release=release))
    return System([Resource(f"track {i}", headway=1) for i in range(section_count)], users)
