"""What serves people who develop methods: the oracle, the judge, starts and callbacks."""

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.spatial.distance import cdist

import kr_cvx as kr
from kr_cvx._geometry.domain import lattice
from kr_cvx._pricing import seeds

PROBLEM, OPTIMUM = kr.examples.experiment_1(), 25.24818994779


@pytest.mark.parametrize("seed", range(12))
def test_the_best_atom_beats_every_atom_of_a_fine_grid_and_meets_its_bound(seed):
    random = np.random.default_rng(seed)
    blur = kr.Convolution(kr.Gaussian(0.7), random.uniform(0, 6, 9))
    norm = kr.KRNorm(10 ** random.uniform(-1, 1), random.uniform(0.01, 0.5), [1, 0.6][seed % 2])
    u = random.normal(size=9) * 10 ** random.uniform(-12, 12)
    best = kr.best_atom(blur, u, norm, kr.Box(0, 6))

    x = np.linspace(0, 6, 601)
    q = blur.derivatives(x[:, None], 0)[0] @ u
    psi = (q[:, None] - q) / (norm.beta + np.abs(x[:, None] - x) ** norm.p)
    on_grid = max(np.abs(q).max() / norm.alpha, psi.max())
    assert on_grid * (1 - 1e-12) <= best.value <= on_grid * (1 + 1e-3)
    assert best.value == pytest.approx(u @ blur(best.atom), rel=1e-12)
    assert norm(best.atom) == pytest.approx(1, rel=1e-12)
    assert best.rigorous
    assert best.value <= best.upper_bound <= best.value * (1 + 1e-8)


def dense_best(operator, u, norm, points):
    q = operator.derivatives(points, 0)[0] @ u
    psi = (q[:, None] - q) / (norm.beta + cdist(points, points) ** norm.p)
    return max(np.abs(q).max() / norm.alpha, psi.max())


def long_moves():
    """The best dipole lies beside the nodes that look best along their rays."""
    sensors = [[1.16, 2.88], [0.53, 1.93], [1.43, 2.18], [2.41, 2.56], [1.73, 3.55], [3.34, 3.73]]
    u = np.array([-0.42, -1.46, 0.78, 0.29, -0.53, 0.87])
    return kr.Convolution(kr.Gaussian(0.56), sensors), u, kr.KRNorm(3, 0.1, 0.5)


@pytest.mark.parametrize("proof", [True, False])
def test_the_best_atom_in_2d_is_found_where_moves_may_cross_the_domain(proof):
    best = kr.best_atom(*long_moves(), kr.Box([0, 0], [4, 4]), proof=proof)
    on_grid = dense_best(*long_moves(), lattice([np.linspace(0, 4, 41)] * 2))
    assert on_grid <= best.value <= best.upper_bound <= best.value * (1 + 1e-8)
    assert best.rigorous


def test_the_proof_supplies_the_best_atom_that_a_blind_search_misses(monkeypatch):
    monkeypatch.setattr(seeds, "signed", lambda dual, scan: dual.active[:0])
    square = kr.Box([0, 0], [4, 4])
    on_grid = dense_best(*long_moves(), lattice([np.linspace(0, 4, 41)] * 2))
    blind = kr.best_atom(*long_moves(), square, proof=False)
    assert blind.value < on_grid <= blind.upper_bound
    best = kr.best_atom(*long_moves(), square)
    operator, u, norm = long_moves()
    assert on_grid <= best.value <= best.upper_bound <= best.value * (1 + 1e-8)
    assert best.value == pytest.approx(u @ operator(best.atom), rel=1e-12)
    assert norm.is_extremal(best.atom)


def test_the_best_atom_of_an_image_and_of_total_variation_is_at_the_bright_pixel():
    image, u = kr.ImageConvolution(kr.Gaussian(1), (9, 9)), np.zeros((9, 9))
    u[3, 5] = -1
    best = kr.best_atom(image, u, kr.KRNorm.total_variation(2), image.domain)
    assert best.atom.points == pytest.approx(np.array([[3, 5]]), abs=1e-4)
    assert (best.atom.weights, best.value) == ([-0.5], pytest.approx(1 / (4 * np.pi)))


def test_a_bound_without_a_proof_says_so_and_a_zero_vector_has_a_zero_bound():
    waves = kr.FunctionOperator(lambda x: np.sin(x * [1, 2]), size=2, resolution=0.5)
    assert not kr.best_atom(waves, [1, 1], PROBLEM.norm, kr.Box(0, 3)).rigorous
    best = kr.best_atom(PROBLEM.operator, np.zeros(30), PROBLEM.norm, PROBLEM.domain)
    assert (best.value, best.upper_bound, PROBLEM.norm(best.atom)) == (0, 0, pytest.approx(1))


@pytest.mark.parametrize(
    ("u", "norm", "message"),
    [
        (np.ones(30), kr.KRNorm(1), "no dipole is extremal"),
        (np.ones(29), PROBLEM.norm, "30 values"),
        (np.ones(30), 1.0, "KRNorm"),
    ],
)
def test_best_atom_refuses_what_has_no_answer(u, norm, message):
    with pytest.raises(ValueError, match=message):
        kr.best_atom(PROBLEM.operator, u, norm, PROBLEM.domain)


def test_compare_certifies_and_times_functions_beside_methods():
    def idle(problem):
        return problem.reference

    methods = {"ours": kr.AGCG(), "$grid$": kr.Grid(51), "idle": idle}
    table = kr.compare(PROBLEM, methods)
    assert [row.method for row in table] == list(methods)
    assert table[2].objective == pytest.approx(PROBLEM.objective(PROBLEM.reference))
    assert table[2].gap == pytest.approx(table[2].objective - OPTIMUM)
    assert not table["idle"].solution.proven
    assert "proven" not in repr(table)
    assert "taken as given" in table[2].solution.summary()
    frame = table.to_pandas()
    assert list(frame.status) == ["optimal", "optimal on its nodes", "given"]
    assert frame.gap["idle"] == table[2].gap
    ends = [line.get_xydata()[-1] for line in table.plot().lines]
    assert np.array(ends[1:]) == pytest.approx(
        np.array([(r.time, r.gap / OPTIMUM) for r in table])[1:]
    )
    pyplot.close("all")
    assert kr.compare(PROBLEM, [idle])[0].method == "idle"


@pytest.mark.parametrize("answer", [None, kr.Measure([99], [1])])
def test_compare_names_the_function_that_gives_no_feasible_measure(answer):
    with pytest.raises(ValueError, match="mine gave no answer"):
        kr.compare(PROBLEM, {"mine": lambda problem: answer})


def test_ctrl_c_in_a_function_keeps_the_rows_before_it():
    def stopped(problem):
        raise KeyboardInterrupt

    assert len(kr.compare(PROBLEM, [kr.AGCG(), stopped, kr.AGCG()])) == 1


def test_a_measure_is_a_start_and_can_be_diagnosed():
    measure = kr.solve(PROBLEM).measure
    assert kr.solve(PROBLEM, start=measure).iterations == 0
    assert kr.solve(PROBLEM, start=kr.Measure.empty()).objective == pytest.approx(OPTIMUM)
    diagnosis = kr.diagnose(PROBLEM, measure * 0.9)
    assert (diagnosis.unique, len(diagnosis.diracs), len(diagnosis.dipoles)) == (True, 26, 4)


@pytest.mark.parametrize("method", [kr.AGCG(), kr.Grid(51)])
def test_a_callback_sees_every_step_with_its_own_measure(method):
    steps = []
    solution = kr.solve(PROBLEM, method, callback=steps.append)
    assert [step.objective for step in steps] == pytest.approx(solution.history.objective)
    for step in steps:
        assert PROBLEM.objective(step.measure) <= step.objective * (1 + 1e-12)
    assert PROBLEM.objective(steps[-1].measure) == pytest.approx(solution.objective)


def test_a_callback_can_end_the_solve():
    def stop(step):
        if step.violation < 10:
            raise KeyboardInterrupt

    with pytest.warns(kr.ConvergenceWarning):
        assert kr.solve(PROBLEM, callback=stop).status == "interrupted"


@pytest.mark.parametrize("sign", [1, -1])
def test_best_atoms_bound_holds_where_the_search_sees_nothing(sign):
    far, box = kr.Convolution(kr.Gaussian(1), [[11, 0]]), kr.Box([0, 0], [1, 1])
    best = kr.best_atom(far, [sign * 1e23], kr.KRNorm(1, 0.1), box)
    assert 0 <= best.value <= best.upper_bound
    assert best.upper_bound >= 1e23 * np.exp(-50) / (2 * np.pi)
