"""A run's rows are those of its own settings, whatever the user's functions do and whatever a checkpoint holds."""

import shutil
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl

import pss
from pss import simulate
from pss._backend import threads
from pss._backend.arrays import to_numpy
from pss.simulate import _checkpoint, _schedule
from tests.backends import close

FILES = Path(__file__).parent.parent / "files"
POPULATION = simulate.Population(np.eye(6) + 0.5, np.eye(6), 12, 20)


def ridge(size):
    return lambda x, y: x.mT @ x / x.shape[-2] + size * np.eye(x.shape[-1])


def in_dollars(correlation):
    matrix, scales = np.eye(8), np.r_[1e9, np.ones(7)]
    matrix[3, 4] = matrix[4, 3] = correlation
    return simulate.Population(matrix * scales * scales[:, None], np.eye(8), 20, 20)


def test_the_users_functions_run_in_the_calling_thread(monkeypatch):
    for module in (threads, _schedule):
        monkeypatch.setattr(module, "blas_threads", lambda: 4)
    callers = set()

    def measure(*_):
        callers.add(threading.current_thread())
        time.sleep(0.01)
        return {}

    simulate.run(POPULATION, 8, chunk_size=1, measure=measure)
    assert callers == {threading.current_thread()}


@pytest.mark.parametrize("engine", ["direct", "gram", "spectral"])
def test_a_measure_cannot_change_the_truth(engine):
    def measure(fit, data):
        for array in (data.truth.covariance.basis, data.truth.covariance.excess, data.truth.shared_basis):
            array *= 3
        return {}

    measure.needs_rows = False
    design, settings = simulate.paper_design("top", 60), {"engine": engine, "estimators": {"one": {}, "same": {}}}
    measured, plain = simulate.run(design, 2, measure=measure, **settings), simulate.run(design, 2, **settings)
    for column in ("covariance_error", "subspace_error"):
        close(measured[column], plain[column])


def test_a_random_estimator_hides_no_change_in_another(tmp_path):
    def run(size, **settings):
        random = lambda x, y: ridge(np.random.default_rng().uniform(1, 2))(x, y)  # noqa: E731
        return simulate.run(POPULATION, 5, estimators={"ridge": ridge(size), "random": random}, **settings)

    run(0.1, checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="computed again"):
        close(run(5, checkpoint=tmp_path)["likelihood_loss"][::2], run(5)["likelihood_loss"][::2])


def test_a_repair_of_the_rows_that_failed_is_noticed(tmp_path):
    def measure(failing):
        return lambda fit, data: {"first": np.where(failing & (data.target[:, 0, 0] > 3), np.nan, 1.0)}

    settings = {"estimators": {"ridge": ridge(1)}, "checkpoint": tmp_path}
    assert 0 < np.isnan(simulate.run(POPULATION, 300, measure=measure(True), **settings)["first"]).sum() < 5
    with pytest.warns(UserWarning, match="computed again"):
        assert np.isfinite(simulate.run(POPULATION, 300, measure=measure(False), **settings)["first"]).all()


def test_populations_differ_beside_a_feature_in_large_units(tmp_path):
    designs, settings = [in_dollars(0.9), in_dollars(-0.9)], {"reps": 2, "estimators": {"ridge": ridge(1)}}
    simulate.sweep(designs, checkpoint=tmp_path, **settings)
    resumed, fresh = simulate.sweep(designs, checkpoint=tmp_path, **settings), simulate.sweep(designs, **settings)
    close(resumed["covariance_error"], fresh["covariance_error"], 0)
    with pytest.raises(ValueError, match="covariance differs"):
        simulate.run(in_dollars(0.3), checkpoint=tmp_path, **settings)


def test_a_population_that_an_earlier_release_saved_resumes_if_its_rows_are_confirmed(tmp_path):
    shutil.copytree(FILES / "checkpoint-v4-population", tmp_path, dirs_exist_ok=True)
    resumed, fresh = simulate.run(POPULATION, 3, checkpoint=tmp_path), simulate.run(POPULATION, 3)
    close(resumed["likelihood_loss"], fresh["likelihood_loss"])
    assert np.isnan(resumed["cautions"]).tolist() == [True, True, False]


def test_a_job_reads_only_its_own_chunks_and_one_more(tmp_path, monkeypatch):
    settings = {"estimators": {"ridge": ridge(1)}, "checkpoint": tmp_path, "chunk_size": 1}
    simulate.run(POPULATION, 20, **settings)
    paths, read = [], _checkpoint.read_archive
    monkeypatch.setattr(_checkpoint, "read_archive", lambda path, *rest: paths.append(path) or read(path, *rest))
    simulate.run(POPULATION, 3, first=18, **settings)
    assert len(paths) == 1 + 2 + 1


def test_a_measure_whose_columns_depend_on_the_design_is_refused_at_once():
    seen = []

    def measure(fit, data):
        seen.append(len(data.target))
        return {f"of {data.target.shape[1]} rows": fit.alpha}

    designs = [*[POPULATION] * 3, simulate.Population(np.eye(6), np.eye(6), 13, 20)]
    with pytest.raises(ValueError, match=r"different columns.*the design 3"):
        simulate.sweep(designs, 100, measure=measure)
    assert sum(seen) == 8


def test_a_measure_may_keep_the_name_cautions():
    assert simulate.run(POPULATION, 2, measure=lambda fit, _: {"cautions": 0 * fit.alpha + 7})["cautions"].tolist() == [
        7,
        7,
    ]


def test_the_keys_of_designs_stay_readable_and_distinct():
    assert simulate.sweep({(np.int64(4), (np.float64(0.1),)): POPULATION}, 1)["design"].tolist() == ["(4, (0.1,))"]
    with pytest.raises(ValueError, match="read as '1'"):
        simulate.sweep({1: POPULATION, "1": POPULATION}, 1)


def test_an_interrupt_leaves_blas_as_it_was():
    main, started, ended = threading.main_thread(), threading.Event(), threading.Event()
    if threading.current_thread() is not main or not hasattr(signal, "pthread_kill"):
        pytest.skip("needs signals")

    def work(_):
        if threading.current_thread() is main:
            started.wait(5)
            return
        started.set()
        time.sleep(0.1)
        signal.pthread_kill(main.ident, signal.SIGINT)
        ended.wait(5)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with threadpoolctl.threadpool_limits(2):
        with pytest.raises(KeyboardInterrupt):
            threads.across_cores(work, range(2))
        signal.signal(signal.SIGINT, handler)
        ended.set()
        time.sleep(0.1)
        assert threads.blas_threads() == 2


@pytest.mark.parametrize("seed", [0, 5])
def test_rows_sampled_from_the_truth_are_new(tmp_path, named_backend, seed):
    where = {"backend": named_backend.library, "device": named_backend.array([0.0]).device}
    population = simulate.Population(np.eye(30), np.eye(30), 40, 40)
    for design in (population, simulate.Design(30, 40, 40, (), ())):
        data = simulate.draw(design, seed=seed, **where)
        pss.save(data.truth.covariance, tmp_path / "truth.npz")
        truths = [data.truth.covariance, data.truth.background_covariance]
        sets = [to_numpy(rows) for rows in (*data[:2], *(truth.sample(40, seed=seed) for truth in truths))]
        assert np.abs(np.corrcoef([rows.ravel() for rows in sets]) - np.eye(4)).max() < 0.15
        for same in (pss.load(tmp_path / "truth.npz", **where), 1 * truths[0]):
            assert np.array_equal(to_numpy(same.sample(40, seed=seed)), sets[2])
    assert not np.allclose(population.target.sample(40, seed=seed), simulate.draw(population, seed=seed).target)


@pytest.mark.parametrize(("dtype", "unit"), [("float32", 1e-13), ("float32", 1e9), ("float64", 1e-100)])
def test_the_errors_scale_with_the_units(dtype, unit):
    truth = 0.5 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    estimators = {"paper": {}, "adaptive": {"method": "adaptive"}, "sample": lambda x, y: x.mT @ x / x.shape[-2]}

    def table(scale):
        return simulate.run(
            simulate.Population(truth * scale**2, truth * scale**2), 2, dtype=dtype, estimators=estimators
        )

    scaled, plain = table(unit), table(1.0)
    for name in ("covariance_error", "background_error", "spiked_error", "shrinkage_error"):
        np.testing.assert_allclose(scaled[name].astype(float) / unit**2, plain[name], rtol=1e-3)
    np.testing.assert_allclose(scaled["likelihood_loss"], plain["likelihood_loss"], rtol=1e-3)
