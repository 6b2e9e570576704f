"""Interpreting what earlier releases stored in a network directory."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from maxplus._utils.diagnostics import Diagnostic, Edit, StoredAssumption, StoredWarning
from maxplus._utils.formatting import format_count
from maxplus.network.graph import NORM
from maxplus.network.network import Network

# By diagnostic code, the sentences that release 0.2 stored for what reading may report again.
# A pattern may refer to the diagnostic's values.
_STORED_PATTERNS = {
    "assumptions_unused": r"Not used, since the source states its own activities: .*",
    "calibrated": r"Calibrated on {trains:,} trains? of {days:,} days?\b.*{last_date}.*",
    "isolated_events": r"No activity starts or ends at .*",
    "tokens_inferred": r"{count:,} activit(y states|ies state) no tokens, .*",
    "turnaround_ignored": r".* lists its own turnarounds, so the one given is not used",
}


class FittedMinimaAsNorms(Diagnostic, code="fitted_minima_as_norms", severity="assumption"):
    """The number of minima whose origin `migrate_fitted_minima` changed."""

    count: int

    def __str__(self) -> str:
        minima = format_count(self.count, "given or measured minimum", "given or measured minima")
        return (
            f'The network was stored with minima = "fit", which reduced {minima} to the scheduled '
            "time. Such a minimum is read as a norm, so it is a conflict and not a violation."
        )


def migrate_fitted_minima(net: Network, minima_rule: object) -> Network:
    """Return a stored network with its reduced minima as norms, if its `minima_rule` is "fit".

    That rule reduced minima of every origin to the scheduled time, and each was a conflict. A
    network reports a reduced minimum as a conflict only if it is a norm.
    """
    graph = net.graph
    if minima_rule != "fit":
        return net
    is_affected = (graph.unfitted_minimum > graph.minimum) & (graph.origins != NORM)
    if not is_affected.any():
        return net
    return replace(
        net,
        graph=replace(graph, origin=np.where(is_affected, np.uint8(NORM), graph.origins)),
        diagnostics=(*net.diagnostics, FittedMinimaAsNorms(count=int(is_affected.sum()))),
    )


def drop_superseded_sentences(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return `diagnostics` without the stored sentences that a typed diagnostic reports again.

    This keeps repeated reading and writing from accumulating duplicates. Edits are exempt, since
    the same edit can be applied twice.
    """
    stored_types, diagnostics = (StoredAssumption, StoredWarning), tuple(diagnostics)
    if not any(isinstance(diagnostic, stored_types) for diagnostic in diagnostics):
        return diagnostics
    patterns = []
    for diagnostic in diagnostics:
        if not isinstance(diagnostic, (*stored_types, Edit)):
            patterns.append(re.escape(str(diagnostic)))
            if pattern := _STORED_PATTERNS.get(diagnostic.code):
                values = {
                    name: re.escape(value) if isinstance(value, str) else value
                    for name, value in diagnostic.values.items()
                }
                patterns.append(pattern.format_map(values))
    return tuple(
        diagnostic
        for diagnostic in diagnostics
        if not isinstance(diagnostic, stored_types)
        or not any(re.fullmatch(pattern, diagnostic.text, re.DOTALL) for pattern in patterns)
    )
