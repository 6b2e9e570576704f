import json
import os
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import maxplus as mp
from maxplus.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    phases=["explicit", "generate", "shrink"],
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The directory of real data beside the checkout, which may not be redistributed."""
    directory = Path(__file__).resolve().parents[2] / "shared"
    if not (directory / "data").is_dir():
        reason = "the real data is not in ../shared"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return directory


@pytest.fixture(scope="session")
def answers(shared):
    return json.loads((shared / "data" / "answers.json").read_text())


@pytest.fixture
def cli():
    """Run the command in this process, check its exit code and return click's result."""

    def run_command(*args, code=0):
        result = CliRunner().invoke(main, [str(arg) for arg in args], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run_command


@pytest.fixture(autouse=True)
def _restore_thread_count():
    thread_count = mp.get_threads()
    yield
    mp.set_threads(thread_count)
