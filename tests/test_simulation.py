import csv
import json
import shutil
import sys
from pathlib import Path

import pytest
import torch

from torchscatter import simulation
from torchscatter.__main__ import _main as main
from torchscatter.simulation import Setting, _reproduce

from .reference import close

RANKING = ["reproduce", "ranking", "--quick", "--trials", "3", "--out"]


def rmse(setting, trials=30, **options):
    results = simulation.compare_estimators(setting, trials=trials, **options)
    assert not any(result.unconverged for result in results)
    return {result.estimator: result.value for result in results}


@pytest.mark.parametrize(("p", "c1", "c2"), [(3, 0.6, 1000), (10, 0.3, 50), (55, 0.3, 50)])
def test_spectrum_has_the_trace_share_and_condition_asked_for(p, c1, c2):
    values = torch.linalg.eigvalsh(simulation.covariance(Setting(p, c1, c2))).flip(0)
    close(values, simulation.spectrum(p, c1, c2), 1e-12)
    close(
        torch.stack([values.sum(), values[0] / p, values[0] / values[-1]]).log(),
        torch.tensor([p, c1, c2], dtype=torch.float64).log(),
        1e-10,
    )


@pytest.mark.parametrize("arguments", [(2, 0.6, 1000), (3, 0.3, 50), (20, 0.3, 1)])
def test_infeasible_spectra_give_the_identity(arguments):
    close(simulation.spectrum(*arguments), torch.ones(arguments[0]), 1e-15)


def test_the_outlier_count_is_not_fooled_by_rounding():
    assert [Setting(5, xi=xi).outliers for xi in (0.07, 0.071, 0)] == [7, 8, 0]


def test_outliers_lie_at_k_times_the_bodys_mean_distance():
    setting = Setting(8, xi=0.1, k=7)
    x = simulation.draw(setting, trials=4)
    distances = (x @ simulation.covariance(setting).inverse() * x).sum(-1)
    close(distances[:, 90:], 7 * distances[:, :90].mean(1, keepdim=True).expand(4, 10), 1e-12)
    close(simulation.draw(setting, trials=range(2, 4)), x[2:], 1e-15)


def test_clusters_and_bodies_have_their_spread():
    setting = Setting(4, n=40_000, xi=0.25, clustered=True, nu=8)
    (x,) = simulation.draw(setting)
    close(x[30_000:].T.cov(), 0.01 * torch.eye(4), 0.05)
    close(x[:30_000].T.cov(), simulation.covariance(setting) * 8 / 6, 0.05)


@pytest.mark.parametrize(("xi", "before", "after"), [(0.03, 25, 42), (0.1, 6, 16)])
def test_clusters_break_tyler_and_lnsmi_but_not_the_proposed_estimator(xi, before, after):
    early, late = (rmse(Setting(p, xi=xi, clustered=True)) for p in (before, after))
    assert max(early["Tyler"], early["LNSMI"], early["proposed"]) < early["SCM"]
    assert late["proposed"] < late["SCM"] < min(late["Tyler"], late["LNSMI"])


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        (Setting(50), [7.7, 5.2, 5.0, 6.2, 5.3]),
        (Setting(25, clustered=True), [5.9, 3.3, 2.8, 3.0, 2.8]),
        (Setting(50, clustered=True), [12.0, 42.1, 37.9, 6.2, 5.9]),
        (Setting(50, 0.6, 1000, clustered=True), [9.8, 24.2, 18.3, 10.5, 6.6]),
        (Setting(50, c2=1), [7.8, 5.2, 2.8, 5.0, 5.1]),
    ],
)
def test_errors_match_an_independent_implementation(setting, expected):
    """Its figures came from 200 trials on another random spectrum: about 10% either way."""
    found = rmse(setting, trials=200)
    names = ["SCM", "Tyler", "LNSMI", "SSCM", "proposed"]
    assert [found[name] for name in names] == pytest.approx(expected, rel=0.1)
    if setting.c1 == 0.6:
        assert found["proposed"] < 0.75 * found["SSCM"]


def test_device_and_dtype_see_the_same_data(device):
    setting = Setting(6, clustered=True)
    assert rmse(setting, device=device, dtype=torch.float32) == pytest.approx(
        rmse(setting), rel=1e-3
    )


def test_the_sweep_ends_at_tyler_sscm_and_the_identity():
    results = simulation.sweep_alpha(Setting(6, c2=1), [0, 1], trials=5)
    found = {(result.estimator, result.alpha): result.value for result in results}
    assert found["proposed", 0] == pytest.approx(found["Tyler", None])
    assert found["LNSMI", 0] == pytest.approx(found["Tyler", None])
    assert found["proposed", 1] == pytest.approx(found["SSCM", None])
    assert found["LNSMI", 1] == pytest.approx(0, abs=1e-12)


def test_tyler_stops_ranking_a_cluster_first():
    early, late = (
        simulation.rank_outliers(Setting(p, clustered=True), trials=10)[0] for p in (10, 45)
    )
    assert early.value > 0.9
    assert late.value < 0.1


def test_the_command_writes_every_figure(tmp_path, capsys):
    assert main(["reproduce", "--quick", "--trials", "2", "--out", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("*.png"))) == 9
    assert len(list(tmp_path.glob("*.csv"))) == 10
    assert "dimension: 30/30" in capsys.readouterr().err
    with (tmp_path / "dimension.csv").open() as file:
        first = next(csv.DictReader(file))
    (expected, *_) = simulation.compare_estimators(Setting(2, 0.6, 1000), trials=2)
    assert (float(first["rmse"]), float(first["standard_error"])) == (
        expected.value,
        expected.standard_error,
    )


def test_an_interrupted_run_resumes_with_the_same_numbers(tmp_path, monkeypatch):
    main([*RANKING, str(tmp_path / "whole")])
    calls = []

    def interrupted(*args, **kwargs):
        calls.append(args)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return simulation.rank_outliers(*args, **kwargs)

    monkeypatch.setattr(_reproduce, "rank_outliers", interrupted)
    assert [main([*RANKING, str(tmp_path / "parts")]) for _ in range(2)] == [130, 0]
    assert len(calls) == 11
    assert (tmp_path / "parts/ranking.csv").read_text() == (
        tmp_path / "whole/ranking.csv"
    ).read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--seed", "1"], "seed 0, not 1"),
        (["--trials", "4"], "trials 3, not 4"),
        (["--trials", "0"], "trials must be"),
        (["--device", "cuda:99"], "'cuda:99' is not available"),
        (["--device", "abacus"], "'abacus' is not available"),
    ],
)
def test_mistakes_are_one_line_errors(flags, message, tmp_path, capsys):
    shutil.copytree(Path(__file__).parent / "fixtures/results-v1", tmp_path / "out")
    assert main([*RANKING, str(tmp_path / "out"), *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_stored_results_of_format_1_open_without_matplotlib(tmp_path, monkeypatch, capsys):
    out = shutil.copytree(Path(__file__).parent / "fixtures/results-v1", tmp_path / "out")
    expected = (out / "ranking.csv").read_text()
    (out / "ranking.csv").unlink()
    monkeypatch.setattr(_reproduce, "rank_outliers", lambda *_, **__: pytest.fail("recomputed"))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main([*RANKING, str(out)]) == 0
    assert (out / "ranking.csv").read_text() == expected
    assert "Install the 'plot' extra" in capsys.readouterr().err
    (out / "run.json").write_text(json.dumps({"format": 2}))
    assert main([*RANKING, str(out)]) == 1
