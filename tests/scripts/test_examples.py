import re

import numpy as np
import pytest

from scripts import demo
from scripts.examples import failure_rate, flights, integration
from tests.support import holds


def gain(results):
    return results["uniform"].total_pulls / results["adaptive"].total_pulls


def test_demo(capsys):
    demo.main()
    lines = capsys.readouterr().out.replace(",", "").splitlines()[1:]
    estimate, exact, adaptive, uniform = (float(re.search(r"-?[\d.]+", x)[0]) for x in lines)
    assert exact == -7.880982
    assert abs(estimate - exact) <= demo.CHEMICAL_ACCURACY
    assert 2.5 * adaptive < uniform


def test_failure_rate():
    def exact_rate(cents):
        prices = [(units, c) for units in range(200) for c in cents]
        return np.mean([failure_rate.parse_cents(f"{u}.{c:02d}") != 100 * u + c for u, c in prices])

    truth = failure_rate.PROFILE @ [exact_rate(cents) for cents in failure_rate.CENTS]
    results = failure_rate.main()
    assert 0 < truth < 0.004
    assert all(r.decision == -1 and r.certified and holds(r, truth) for r in results.values())
    assert gain(results) > 1


def test_integration():
    results = integration.main()
    truth = (np.arctan(70) + np.arctan(30)) / 100
    assert all(r.ok and r.certified and holds(r, truth) for r in results.values())
    assert gain(results) > 10


def test_flights(capsys):
    results = flights.main()
    exact = float(re.search(r"flights: ([\d.]+)", capsys.readouterr().out)[1])
    assert exact == pytest.approx(0.0476, abs=1e-4)
    assert all(r.ok and holds(r, exact) and r.total_pulls < 100_000 for r in results.values())
