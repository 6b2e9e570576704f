"""Users on shared resources, as a model whose control arcs are generated."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._core import plans as core
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_list
from maxplus._utils.validation import validate_integer
from maxplus.plans.components import Resource, User
from maxplus.plans.model import Model
from maxplus.plans.validation import (
    NO_INDEX,
    get_index,
    index_names,
    validate_list,
    validate_mapping,
)

MAX_OVERLAP = 20


def _iter_event_names(user: User) -> Iterable[str]:
    """Yield the names of the events of `user`'s route, in order."""
    visit_counts: Counter[str] = Counter()
    for location in user.places:
        visit_counts[location] += 1
        suffix = f"#{visit_counts[location]}" if visit_counts[location] > 1 else ""
        yield f"{user.name}.{location}{suffix}"


class System(Model):
    """A `Model` that is generated from resources and users.

    Its events are named `user.location`, and `user.location#2` on a second visit. The outputs are
    the ends of the routes. Each pair of legs of different users on one resource is a choice, unless
    the resource has a fixed order. Any circular wait is a deadlock, even one of zero duration.

    Args:
        resources: The resources that the routes use.
        users: The users with their routes.
        overlap: The number of cycles by which a user may get ahead of another on a resource. With
            0, all users of one cycle leave a resource before any of the next cycle enters it, which
            is Li's conservative condition.
        name: The title of the system.

    Internal attributes:
        resource_indices: The index of each resource by name.
        user_indices: The index of each user by name.
        event_offsets: The index of each user's first event, followed by the number of events.
        user_of_event: The index of each event's user.
        event_locations: The location of each event.
        entry_events: For each resource, the events at which a user enters it.
    """

    def __init__(
        self,
        resources: Iterable[Resource],
        users: Iterable[User],
        *,
        overlap: int = 0,
        name: str = "",
    ) -> None:
        self._resources = validate_list(resources, "resources", Resource)
        self._users = validate_list(users, "users", User)
        self._overlap = validate_integer(overlap, "overlap", 0, MAX_OVERLAP)
        self._name = str(name)
        if not self._users:
            raise InputError("a system needs at least one user")
        self.resource_indices = index_names((r.name for r in self._resources), "resource")
        self.user_indices = index_names((user.name for user in self._users), "user")
        if shared_names := sorted(self.resource_indices.keys() & self.user_indices):
            raise InputError(f'"{shared_names[0]}" is the name of both a user and a resource')
        events = [name for user in self._users for name in _iter_event_names(user)]
        self.event_offsets = [0, *accumulate(len(user.route) + 1 for user in self._users)]
        self._set_events(events, [events[end - 1] for end in self.event_offsets[1:]])
        self.user_of_event = np.repeat(np.arange(len(self._users)), np.diff(self.event_offsets))
        self.event_locations = [location for user in self._users for location in user.places]
        self.entry_events: list[list[int]] = [[] for _ in self._resources]
        for user, first in zip(self._users, self.event_offsets, strict=False):
            for leg_index, leg in enumerate(user.route):
                if leg.resource is not None:
                    context = f'leg {leg_index} of "{user.name}"'
                    index = get_index(leg.resource, self.resource_indices, "resource", context)
                    self.entry_events[index].append(first + leg_index)
        self._set_compiled(self._compile_model())

    def _compile_model(self) -> core.Model:
        """Validate the resources against the routes, and let the core generate the arcs."""
        ranks: dict[int, int] = {}
        for resource, events in zip(self._resources, self.entry_events, strict=True):
            ends = {self.event_locations[event + side] for event in events for side in (0, 1)}
            for location in resource.meet if isinstance(resource.meet, Mapping) else ():
                get_index(location, dict.fromkeys(ends, 0), "end", f'meet of "{resource.name}"')
            if resource.order is not None:
                ordered_events = self._find_entry_events(resource.name, resource.order)
                if len(ordered_events) < len(events):
                    missing = [self._get_user_name(e) for e in events if e not in ordered_events]
                    raise InputError(
                        f'the order of "{resource.name}" is missing {format_list(missing)}'
                    )
                ranks |= {event: rank for rank, event in enumerate(ordered_events)}
        location_indices = {location: index for index, location in enumerate(self.event_locations)}
        users = []
        for user, first in zip(self._users, self.event_offsets, strict=False):
            legs = []
            for event, leg in enumerate(user.route, first):
                start, end = self.event_locations[event : event + 2]
                index = self.resource_indices.get(leg.resource or "", NO_INDEX)
                after = meet_time = leg.after
                if index != NO_INDEX:
                    after += self._resources[index].headway
                    meet_time += self._resources[index].get_meet_time(end)
                locations = location_indices[start], location_indices[end]
                margins = leg.before, after, meet_time
                rank = ranks.get(event, NO_INDEX)
                legs.append((leg.time, leg.length, index, locations, *margins, rank))
            becomes = NO_INDEX
            if user.becomes is not None:
                context = f'becomes of "{user.name}"'
                becomes = get_index(user.becomes, self.user_indices, "user", context)
            users.append((legs, becomes, user.turnaround, user.release))
        return core.Model.from_users(users, self._overlap)

    def _get_user_name(self, event: int) -> str:
        """Return the name of the user whose route has the event with the index `event`."""
        user: User = self._users[self.user_of_event[event]]
        return user.name

    def _find_entry_events(self, resource: str, users: Iterable[str]) -> list[int]:
        """Return the event at which each of `users` enters `resource`. Repeats are later visits."""
        context = f'the order of "{resource}"'
        remaining_visits: dict[str, list[int]] = {}
        index = get_index(resource, self.resource_indices, "resource", "orders")
        for event in reversed(self.entry_events[index]):
            remaining_visits.setdefault(self._get_user_name(event), []).append(event)
        visits = []
        for user in users:
            get_index(user, self.user_indices, "user", context)
            if not remaining_visits.get(user):
                is_visitor = user in remaining_visits
                cause = "more often than it visits" if is_visitor else "though it never visits"
                raise InputError(f'{context} names "{user}" {cause}')
            visits.append(remaining_visits[user].pop())
        return visits

    @property
    def name(self) -> str:
        """The title of the system."""
        return self._name

    @property
    def resources(self) -> tuple[Resource, ...]:
        """The resources."""
        return self._resources

    @property
    def users(self) -> tuple[User, ...]:
        """The users."""
        return self._users

    @property
    def overlap(self) -> int:
        """The number of cycles by which a user may get ahead of another."""
        return self._overlap

    @cached_property
    def _choice_indices(self) -> dict[tuple[int, int], int]:
        """The index of the choice between each pair of competing entry events."""
        return {pair: choice for choice, pair in enumerate(self.compiled.get_competing_events())}

    @cached_property
    def event_distances(self) -> NDArray[np.float64]:
        """Internal: For each event, the distance from the start of its route."""
        routes = (accumulate((leg.length for leg in u.route), initial=0.0) for u in self._users)
        return np.array([distance for route in routes for distance in route])

    def plan(self, orders: Mapping[str, Sequence[str | tuple[str, int]]]) -> tuple[int | None, ...]:
        """Convert orders of users to a plan.

        Args:
            orders: For resources by name, their users in order of use. `("t1", 1)` stands for the
                user t1 of the next cycle.

        Returns:
            The alternative of each choice, or `None` if `orders` does not determine it, as
            `optimize(fixed=…)` accepts.

        Raises:
            InputError: A resource or a user is unknown, a resource has a fixed order, or a user
                would lead by fewer than 0 or more than `overlap` cycles.
        """
        alternatives: list[int | None] = [None] * len(self.alternative_counts)
        for resource, order in validate_mapping(orders, "orders"):
            context = f'the order of "{resource}"'
            visits = [
                item if isinstance(item, tuple) and len(item) == 2 else (item, 0)
                for item in validate_list(order, context)
            ]
            events = self._find_entry_events(resource, (str(user) for user, _ in visits))
            cycles = (validate_integer(k, f"a cycle in {context}", -MAX_OVERLAP) for _, k in visits)
            for (a, cycle_a), (b, cycle_b) in combinations(zip(events, cycles, strict=True), 2):
                if self.user_of_event[a] == self.user_of_event[b]:
                    continue
                choice = self._choice_indices.get((min(a, b), max(a, b)))
                if choice is None:
                    raise InputError(f"{context} is not a choice: the resource has a fixed order")
                if not 0 <= (lead := cycle_a - cycle_b) <= self._overlap:
                    raise InputError(
                        f'{context}: "{self._get_user_name(a)}" would be {lead} cycles ahead of '
                        f'"{self._get_user_name(b)}", but overlap allows 0 to {self._overlap}'
                    )
                # Alternative 2k + j lets user j of the pair go first, and k cycles ahead.
                alternatives[choice] = 2 * lead + (a > b)
        return tuple(alternatives)

    def describe(self, plan: Sequence[int]) -> list[str]:
        """Describe a plan as text.

        Args:
            plan: The index of an alternative for each choice.

        Returns:
            One line for each choice, such as "bridge: up before down".

        Raises:
            InputError: `plan` does not have one valid alternative for each choice.
        """
        resource_names = {
            event: resource.name
            for resource, events in zip(self._resources, self.entry_events, strict=True)
            for event in events
        }
        alternatives = self.validate_plans(plan, "plan", 1).tolist()
        lines = []
        for pair, alternative in zip(self._choice_indices, alternatives, strict=True):
            lead, is_reversed = divmod(alternative, 2)
            first, second = map(self._get_user_name, reversed(pair) if is_reversed else pair)
            qualifier = f" of {format_count(lead, 'cycle')} later" if lead else ""
            lines.append(f"{resource_names[pair[0]]}: {first}{qualifier} before {second}")
        return lines

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_system, (self._resources, self._users, self._overlap, self._name)

    def __repr__(self) -> str:
        sizes = (
            (self._users, "user"),
            (self._resources, "resource"),
            (self.alternative_counts, "choice"),
        )
        parts = ", ".join(format_count(len(items), noun) for items, noun in sizes)
        return f"<System{f' {self._name!r}' if self._name else ''}: {parts}>"


def _restore_system(
    resources: list[Resource], users: list[User], overlap: int, name: str
) -> System:
    """Rebuild a pickled `System`, whose keyword arguments `__reduce__` cannot pass."""
    return System(resources, users, overlap=overlap, name=name)


def validate_system(model: object, purpose: str) -> System:
    """Return `model` if it is a `System`, or raise an `InputError` that `purpose` needs one."""
    if not isinstance(model, System):
        raise InputError(
            f"{purpose} needs a plans.System, with users and resources, not {type(model).__name__}"
        )
    return model
