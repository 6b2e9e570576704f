"""The names of the trains and stops of a window, for instructions."""

import re
from typing import Any, NamedTuple

import numpy as np

from maxplus._utils.formatting import format_time
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.circuit import format_entity_name
from maxplus.network.reordering.model import ReorderingModel

# The suffix that distinguishes a trip's name from its repeats: "S1 07:05", "IC 1 to Bern+60".
_REPEAT_SUFFIX = re.compile(r"( to .*| \d+:\d\d(:\d\d)?)?(\+[\d.]+)?$")
_MINUTES_PER_DAY = 24 * 60


class Train(NamedTuple):
    """A repeat of a trip, which runs `shift` ticks later than in the network's own period.

    For an event that belongs to no call, `trip` is −1 and `shift` is the event's row.
    """

    trip: int
    shift: int


class NameFormatter:
    """Formats the names of the trains and stops of a model."""

    def __init__(self, model: ReorderingModel) -> None:
        self._net, self._window = model.network, model.window
        self._events = model.window.layout.track.events
        self._trips = self._events.trip_data

    def format_train(self, train: Train) -> str:
        """Return the name of `train`. A repeat is named as in the source, or by its start time."""
        (trip, shift), build_info, period = train, self._net.build_info, self._events.period
        if trip < 0:
            return f'"{self._net.get_event_names([shift])[0]}"'
        name = str(self._trips.trips["name"][trip])
        start = int(self._trips.start_times[trip]) + shift
        if period is None:
            return name
        if build_info is not None and build_info.selection.representatives is not None:
            source = build_info.timetable.trip_data
            is_in_period = 2 * np.abs(source.start_times - start) < period
            rows = np.flatnonzero(is_in_period & (build_info.selection.representatives == trip))
            if len(rows):
                return str(source.trips["name"][int(rows[0])])
        minutes = start / TICKS_PER_MINUTE
        time = format_time(minutes % _MINUTES_PER_DAY if minutes < 0 else minutes).zfill(5)
        return f"{_REPEAT_SUFFIX.sub('', name, 1) or name} {time}"

    def format_stop(self, stop: int) -> str:
        """Return the name of the stop in row `stop`."""
        return format_entity_name("stop", self._trips.stops["name"][int(stop)])

    def format_with_destination(self, train: Train) -> str:
        """Return a name such as `IC 22 to Bern`."""
        name = self.format_train(train)
        if " to " in name or train.trip < 0:
            return name
        destination = self._trips.get_call_column("stop")[self._trips.last_calls[train.trip]]
        return f"{name} to {self.format_stop(destination)}"

    def format_with_origin(self, train: Train) -> str:
        """Return a name such as `IC 22 from Basel`."""
        name = self.format_train(train)
        if train.trip < 0:
            return name
        origin = self._trips.get_call_column("stop")[self._trips.first_calls[train.trip]]
        return f"{name} from {self.format_stop(origin)}"

    def locate_node(self, node: int | np.integer[Any]) -> tuple[Train, str]:
        """Return the train and the name of the stop of `node`, which must be an event."""
        event, events = int(self._window.point[node]), self._events
        calls = np.flatnonzero((events.arrival_event == event) | (events.departure_event == event))
        if not len(calls):
            return Train(-1, event), format_entity_name("stop", self._net.events["stop"][event])
        call, get_call_column = int(calls[0]), self._trips.get_call_column
        is_departure = event == events.departure_event[call] and call not in self._trips.last_calls
        trip_time = get_call_column("departure" if is_departure else "arrival")[call]
        shift = int(self._window.scheduled[node] - trip_time)
        train = Train(int(get_call_column("trip")[call]), shift)
        return train, self.format_stop(get_call_column("stop")[call])
