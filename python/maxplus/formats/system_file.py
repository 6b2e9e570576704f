"""Reading the resources and users of a `plans.System` from TOML or JSON."""

import os
from collections.abc import Mapping

from maxplus import plans
from maxplus._io.document import Section, read_document, to_duration, to_text, to_time
from maxplus._utils.formatting import format_suggestion
from maxplus.formats.utils import emit_warnings


def read_system(path: str | os.PathLike[str], *, overlap: int | None = None) -> plans.System:
    """Read the resources and users of a system whose plans are to be searched.

    Args:
        path: A TOML or JSON file with tables `[resource.NAME]` and `[user.NAME]`.
        overlap: The `overlap` of `maxplus.plans.System`; by default that of the file.

    Returns:
        The system.

    Raises:
        InputError: The file cannot be read, has an unknown key or an invalid value, or refers to a
            resource that it does not declare.

    Examples:
        >>> import maxplus as mp
        >>> system = mp.formats.read_system(mp.examples.path("three-trains"))
        >>> len(system.users)
        3
    """
    document = read_document(path)
    emit_warnings(document.diagnostics)
    return parse_system(document, overlap)


def parse_system(document: Section, overlap: int | None) -> plans.System:
    """Return the system that `document` describes. `overlap`, if given, overrides its own."""
    document.get_version()
    document.reject_unknown_keys("version", "name", "overlap", "resource", "user")
    sections = document.get_section("resource", optional=True)
    resources = [
        _parse_resource(to_text(name, "name"), sections.get_section(name)) for name in sections
    ]
    resource_names = {resource.name for resource in resources}
    sections = document.get_section("user")
    users = [
        _parse_user(to_text(name, "name"), sections.get_section(name), resource_names)
        for name in sections
    ]
    stored_overlap = document.get_integer("overlap", 0)
    return document.call_with_location(
        plans.System,
        resources,
        users,
        overlap=stored_overlap if overlap is None else overlap,
        name=document.get_text("name", ""),
    )


def parse_time_or_duration(value: object, name: str) -> float:
    """Return minutes from the start, given as a duration or as a clock time such as "7:05"."""
    return to_time(value, name) if ":" in str(value) else to_duration(value, name)


def _parse_meet(value: object, name: str) -> float | dict[str, float]:
    """Parse a resource's `meet`: one duration, or a table of durations by location."""
    if isinstance(value, Mapping):
        return {key.strip(): to_duration(time, f"{name}.{key}") for key, time in value.items()}
    return to_duration(value, name)


def _parse_resource(name: str, section: Section) -> plans.Resource:
    """Return the resource of the table [resource.NAME], where NAME is `name`."""
    section.reject_unknown_keys("headway", "meet", "order")
    return section.call_with_location(
        plans.Resource,
        name,
        headway=section.get_duration("headway", 0),
        meet=section.get("meet", _parse_meet, None),
        order=section.get_list("order", to_text, None),
    )


def _parse_user(name: str, section: Section, resource_names: set[str]) -> plans.User:
    """Return the user of the table [user.NAME]. Its route may use only `resource_names`."""
    section.reject_unknown_keys("start", "route", "becomes", "turnaround", "release")
    return section.call_with_location(
        plans.User,
        name,
        section.get_text("start"),
        [_parse_leg(leg, resource_names) for leg in section.get_sections("route")],
        becomes=section.get_text("becomes", None),
        turnaround=section.get_duration("turnaround", 0),
        release=section.get("release", parse_time_or_duration, 0),
    )


def _parse_leg(section: Section, resource_names: set[str]) -> plans.Leg:
    """Return one item of a user's `route`. Its resource, if any, must be in `resource_names`."""
    section.reject_unknown_keys("to", "time", "resource", "length", "before", "after")
    resource = section.get_text("resource", None)
    if resource is not None and resource not in resource_names:
        hint = (
            format_suggestion(resource, resource_names)
            or f' Declare it as [resource."{resource}"].'
        )
        raise section.make_error(f'no resource "{resource}".{hint}')
    return section.call_with_location(
        plans.Leg,
        section.get_text("to", None),
        section.get_duration("time"),
        resource,
        length=section.get_number("length", 0),
        before=section.get_duration("before", 0),
        after=section.get_duration("after", 0),
    )
