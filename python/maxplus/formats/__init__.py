"""Reading and writing files."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from maxplus._io.writing import save_tables
from maxplus._utils.fork import import_export as _import_export
from maxplus._utils.fork import protect_exports as _protect_exports
from maxplus.formats.actual_times import read_records, read_snapshot
from maxplus.formats.analysis_tables import read_random_delays, read_routes, read_waiting_limits
from maxplus.formats.reading import read, read_timetable
from maxplus.formats.realtime.writer import write_realtime
from maxplus.formats.writing import write, write_gtfs
from maxplus.network.calibration.calibration import read_calibration

__all__ = [
    "read",
    "read_calibration",
    "read_displib",
    "read_lines",
    "read_random_delays",
    "read_records",
    "read_routes",
    "read_snapshot",
    "read_system",
    "read_timetable",
    "read_waiting_limits",
    "save_tables",
    "write",
    "write_displib",
    "write_gtfs",
    "write_realtime",
]
_protect_exports(globals())

# These functions import `maxplus.jit` or `maxplus.plans`, so their modules are loaded on first use.
_LAZY_MODULES = {
    "read_lines": "bus_lines",
    **dict.fromkeys(("read_displib", "write_displib"), "displib"),
    "read_system": "system_file",
}

if _TYPE_CHECKING:
    from maxplus.formats.bus_lines import read_lines
    from maxplus.formats.displib import read_displib, write_displib
    from maxplus.formats.system_file import read_system
else:

    def __getattr__(name: str) -> object:
        if name not in _LAZY_MODULES:
            raise AttributeError(f"module 'maxplus.formats' has no attribute {name!r}")
        return _import_export(__name__, _LAZY_MODULES[name], name)

    def __dir__() -> list[str]:
        return __all__
