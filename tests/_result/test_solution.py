"""Reading a result: summaries, histories, comparisons and the demo."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import kr_cvx as kr
from kr_cvx._cli import main

PROBLEM, OPTIMUM = kr.examples.experiment_1(), 25.24818994779


def test_the_summary_credits_moves_to_their_lines_and_lists_the_rest_apart():
    operator = kr.Convolution(kr.Gaussian(0.3), np.linspace(0, 20, 201))
    truth = kr.Measure([3.5, 12, 16, 16.9], [1, 2, -1, 1])
    loss = kr.LeastSquares(operator(truth), gamma=1e6)
    problem = replace(PROBLEM, operator=operator, loss=loss, reference=kr.Measure([3, 8], [1, 3]))
    verdict, *tables = kr.solve(problem).summary().split("\n\n")
    assert "proven optimal" in verdict
    expected = {
        "Moved": [3, 3, 3.5, 0.5, 1],
        "Moved, from no reference point": [16, 16.9, 0.9, 1],
        "Appeared": [12, 2],
        "Vanished": [8, 3],
    }
    for table, (title, row) in zip(tables, expected.items(), strict=True):
        heading, _, _, *rows = table.splitlines()
        assert heading.startswith(f"{title} (")
        assert max(np.loadtxt(rows, ndmin=2), key=lambda r: r[-1]) == pytest.approx(row, abs=1e-3)


def test_the_history_falls_to_the_solution_and_only_progress_prints(capsys):
    history = kr.solve(PROBLEM, kr.AGCG(1e-10)).history
    assert capsys.readouterr() == ("", "")
    assert history.objective[0] == pytest.approx(PROBLEM.objective(PROBLEM.reference))
    assert history.objective[-1] == pytest.approx(OPTIMUM)
    assert (history.gap >= history.objective - OPTIMUM * (1 + 1e-12)).all()
    assert (np.diff(history.time) > 0).all()
    assert (history.atoms[0], history.atoms[-1]) == (0, 30)
    assert history.violation[-1] <= 1e-10 < history.violation[0]
    kr.solve(PROBLEM, kr.AGCG(1e-10), progress=True)
    assert len(capsys.readouterr().err.splitlines()) == len(history)


def test_a_solve_from_its_own_solution_takes_no_step():
    assert kr.solve(PROBLEM, start=kr.solve(PROBLEM)).iterations == 0


def test_an_exact_fit_has_violation_minus_one_and_a_large_gap():
    certificate = kr.certify(PROBLEM, kr.Measure(np.linspace(0, 20, 30), np.ones(30)))
    assert certificate.violation == pytest.approx(-1)
    assert certificate.rigorous
    assert certificate.gap >= certificate.objective - OPTIMUM > 1


def test_certify_fits_the_background_itself():
    problem = replace(PROBLEM, background=np.vander(np.linspace(-1, 1, 30), 2))
    solution = kr.solve(problem)
    certificate = kr.certify(problem, solution.measure)
    assert certificate.objective == pytest.approx(solution.objective)
    assert certificate.proves(1e-8)


def test_a_comparison_shows_what_the_grid_cost():
    gridless, grid = table = kr.compare(PROBLEM, [kr.AGCG(1e-10), kr.Grid(401)])
    assert grid.gap == pytest.approx(25.2701841 - OPTIMUM, abs=1e-6)
    assert gridless.distance == 0 < grid.distance < 30 * 0.05
    assert "optimal on its nodes" in str(table)


def test_importing_loads_no_heavy_library():
    heavy = "{'cvxpy', 'matplotlib', 'numba', 'pandas', 'distributed'}"
    script = f"import sys, kr_cvx; assert not {heavy} & set(sys.modules); kr_cvx.kr_norm"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_demo_compares_both_methods_and_saves_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert "25.2481899478" in printed
    assert "25.270184" in printed
    assert (tmp_path / "kr_cvx_demo.png").read_bytes().startswith(b"\x89PNG")
