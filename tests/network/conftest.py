import pytest

import maxplus as mp


@pytest.fixture(scope="session")
def regional():
    return mp.read(mp.examples.path("regional"))


@pytest.fixture(scope="session")
def de_vries():
    """A factory for the network of De Vries, De Schutter and De Moor, with given event times."""

    def make_network(times=(2, 0, 3, 4)):
        return mp.network.Network.from_arrays(
            source=[1, 3, 2, 0, 2, 0, 3, 2],
            target=[0, 1, 2, 3, 1, 2, 2, 3],
            minimum=[17, 9, 11, 14, 11, 14, 9, 11],
            tokens=[1] * 8,
            time=times,
            period=15,
            kind=["run"] * 4 + ["transfer"] * 4,
            names=["1", "2", "3", "4"],
        )

    return make_network
