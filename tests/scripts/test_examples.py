import re

import numpy as np
import pytest

from scripts import demo, jobs
from scripts.bench import job_table
from scripts.examples import (
    classifier_metrics,
    failure_rate,
    flight_speed,
    flights,
    integration,
    lih_groups,
    pass_at_k,
    reliability,
)
from scripts.problems import lih_terms
from tests.support import assert_rate_at_most, holds

pytestmark = pytest.mark.end_to_end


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
    runs = [failure_rate.main(seed) for seed in range(10)]  # one run's gain is mostly luck
    assert 0 < truth < 0.004
    for results in runs:
        assert all(r.decision == -1 and r.certified and holds(r, truth) for r in results.values())
    adaptive, uniform = np.sum([[r.total_pulls for r in results.values()] for results in runs], 0)
    assert uniform > 1.5 * adaptive


def test_reliability():
    truth = reliability.plant(list(reliability.TRUTH.values()))
    results = [reliability.main(seed) for seed in range(20)]  # one run's bound is mostly luck
    for result in results:
        assert result.ok and result.rounds == 1
        assert 4980 < result.pulls @ np.array(list(reliability.COSTS.values())) <= 5000
    lows = np.array([result.low for result in results])
    assert_rate_at_most(lows > truth, 0.05)
    assert np.median(lows) > truth - 0.04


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


def test_flight_speed(capsys):
    proved, normal = flight_speed.main().values()
    exact = float(re.search(r"flights: ([\d.]+)", capsys.readouterr().out)[1])
    assert (
        exact == pytest.approx(417.44, abs=0.01) and holds(proved, exact) and holds(normal, exact)
    )
    assert proved.certified and proved.total_pulls < 13_000 and normal.total_pulls < 3000


def test_classifier_metrics():
    result = classifier_metrics.main()
    assert result.ok and result.certified and result.rounds <= 4 and result.total_pulls < 20_000
    for name, truth in jobs.classifier().truth.items():
        assert result.low[name] <= truth <= result.high[name]


def test_lih_groups():
    result, terms = lih_groups.main(), lih_terms()
    moves = sum(c * mean for name, c, mean in terms if name.count("X") + name.count("Y") == 4)
    assert result.ok and result.certified and result.total_pulls < 1e7
    for name, truth in {"energy": -7.880982, "two-electron moves": moves}.items():
        assert result.low[name] <= truth <= result.high[name]


def test_pass_at_k():
    result, truth = pass_at_k.main(), np.mean(1 - (1 - pass_at_k.RATES) ** 5)
    assert result.ok and result.method == "bootstrap" and result.total_pulls == 1200
    assert holds(result, truth) and result.high - result.low < 0.15


def test_job_table(capsys):
    rows = "--only", "flight speed to 0.5%", "rounds"
    job_table.main([*rows, "--methods", "anytime", "--targets", "4"])
    printed = capsys.readouterr().out.replace(",", "")
    assert 2040 < int(re.search(r"anytime \| (\d+)", printed)[1]) < 13_000
    prices = re.findall(r"([\d.]+)× \((\d+)%", printed)
    assert len(prices) == 4 and all(int(share) >= 90 for _, share in prices)
    assert all(float(x) < cap for (x, _), cap in zip(prices, [2.2, 1.3] * 2, strict=True))
