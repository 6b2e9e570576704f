"""Matching of table rows against rules, in which a null label is a wildcard."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
import polars as pl
from numpy.typing import NDArray


@dataclass(frozen=True)
class RuleMatches:
    """The result of matching items against rules.

    Attributes:
        rule: For each item, the index of the last rule that matches it, or −1.
        matched: For each rule, whether it matches any item.
    """

    rule: NDArray[np.int64]
    matched: NDArray[np.bool_]


def match_rules(items: pl.DataFrame, rules: pl.DataFrame) -> RuleMatches:
    """Match each row of `items` against `rules` on the columns of `rules`. Null matches all."""
    matches = RuleMatches(np.full(items.height, -1, np.int64), np.zeros(rules.height, np.bool_))
    is_specified = rules.select(pl.all().is_not_null()).to_numpy()
    # The constant column is the join key of a rule that has only wildcards.
    items = items.with_row_index("item").with_columns(constant=0)
    # One join serves all rules that have their wildcards in the same columns.
    for pattern in np.unique(is_specified, axis=0):
        keys = ["constant", *compress(rules.columns, pattern)]
        subset = rules.with_row_index("rule").filter((is_specified == pattern).all(axis=1))
        subset = subset.with_columns(constant=0)
        matches.matched[subset.join(items, on=keys, how="semi")["rule"].to_numpy()] = True
        pairs = items.join(subset.unique(keys, keep="last"), on=keys)
        rows = pairs["item"].to_numpy()
        matches.rule[rows] = np.maximum(matches.rule[rows], pairs["rule"].to_numpy())
    return matches
