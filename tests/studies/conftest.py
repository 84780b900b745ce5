import pytest

import hmmcr
from tests.support.studies import ANALYSES, DESIGN, TRUTH


@pytest.fixture(scope="session", autouse=True)
def no_windows():
    import matplotlib

    matplotlib.use("Agg")


@pytest.fixture(scope="session")
def both():
    """NUTS and maximum likelihood on the same data. Other tests reuse its compiled program."""
    return hmmcr.study(hmmcr.cjs(), DESIGN, TRUTH, replicates=400, seed=1, analyses=ANALYSES)
