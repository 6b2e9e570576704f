"""Recorded cases, whose answers come from MinMaxGD and from brute force."""

import json
import operator
import pickle

import pytest

import maxplus as mp
from benches.generators.series import decode_series, decode_terms

OPERATIONS = {
    "add": operator.add,
    "mul": mp.matmul,
    "inf": operator.and_,
    "star": mp.star,
    "ldiv": mp.ldiv,
    "rdiv": mp.rdiv,
    "prcaus": mp.causal,
    "canon": lambda series: series,
    "transfer": mp.transfer,
}


def to_minimal_form(value):
    if isinstance(value, mp.SeriesMatrix):
        value = value.tolist()
    if isinstance(value, list):
        return [to_minimal_form(item) for item in value]
    if isinstance(value, mp.Series):
        return value.p, value.q, value.r
    return decode_terms(value["p"]), decode_terms(value["q"]), tuple(value["r"])


@pytest.mark.parametrize("name", ["cases.jsonl", "hard-cases.jsonl"])
def test_recorded_cases_match_in_minimal_form(shared, name):
    cases = [json.loads(line) for line in (shared / "series" / name).read_text().splitlines()]
    assert len(cases) > 40
    for case in cases:
        result = OPERATIONS[case["op"].removeprefix("mat")](*map(decode_series, case["args"]))
        assert to_minimal_form(result) == to_minimal_form(case["expect"]), case["id"]
        assert pickle.loads(pickle.dumps(result)) == result
