"""The user's own columns, and ranges of replications."""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor

import array_api_compat as compat
import numpy as np
import pytest

import pss
from pss.simulate import draw, run, sweep
from tests.backends import close
from tests.simulate.test_workers_and_checkpoints import DESIGN, assert_same_table

OTHER = dataclasses.replace(DESIGN, p=45)


def largest(fit, data):
    return {"largest": fit.target_spikes[..., 0], "corner": data.target[..., 0, 0]}


def test_columns_come_from_the_replications_that_draw_gives():
    table, (x, y, _) = run(DESIGN, 7, seed=2, measure=largest, chunk_size=3), draw(DESIGN, reps=7, seed=2)
    close(table.pop("corner"), x[:, 0, 0])
    close(table.pop("largest"), pss.fit(x, y, center=False).target_spikes[:, 0])
    assert_same_table(table, run(DESIGN, 7, seed=2))


@pytest.mark.thorough_on_jax
def test_a_measure_works_on_the_device(named_backend):
    like, seen = named_backend.array(np.zeros(1)), []

    def measure(fit, data):
        seen.extend([fit.target_spikes, data.target, data.background])
        return largest(fit, data)

    place = {"backend": named_backend.library, "device": like.device, "dtype": named_backend.dtype}
    assert run(DESIGN, 2, measure=measure, **place)["largest"].min() > 5
    assert {(compat.array_namespace(x), str(x.device)) for x in seen} == {
        (compat.array_namespace(like), str(like.device))
    }


@pytest.mark.parametrize("engine", ["direct", "spectral"])
def test_pieces_that_share_a_folder_equal_one_long_run(tmp_path, engine):
    options = {"engine": engine, "measure": largest if engine == "direct" else None}
    with ThreadPoolExecutor(3) as pool:
        pieces = list(pool.map(lambda first: run(DESIGN, 4, first=first, checkpoint=tmp_path, **options), (0, 4, 8)))
    whole = run(DESIGN, 12, **options)
    assert_same_table({name: np.concatenate([piece[name] for piece in pieces]) for name in whole}, whole)
    files = set(tmp_path.iterdir())
    assert_same_table(run(DESIGN, 12, checkpoint=tmp_path, **options), whole)
    assert set(tmp_path.iterdir()) == files


def test_a_checkpointed_sweep_accepts_a_new_design(tmp_path):
    sweep([DESIGN], 3, checkpoint=tmp_path, measure=largest)
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunk-*")}
    both = sweep([DESIGN, OTHER], 3, checkpoint=tmp_path, measure=largest)
    assert_same_table(both, sweep([DESIGN, OTHER], 3, measure=largest))
    assert saved.items() < {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunk-*")}.items()


@pytest.mark.parametrize(
    ("saved", "resumed"),
    [
        (None, largest),
        (largest, None),
        (largest, lambda fit, data: {"other": fit.target_noise}),
    ],
)
def test_a_checkpoint_never_mixes_two_measures(tmp_path, saved, resumed):
    run(DESIGN, 2, checkpoint=tmp_path, measure=saved)
    with pytest.raises(ValueError, match="measure"):
        run(DESIGN, 4, checkpoint=tmp_path, measure=resumed)


def test_a_measure_that_now_gives_other_values_is_noticed(tmp_path):
    run(DESIGN, 2, checkpoint=tmp_path, measure=lambda fit, data: {"mine": fit.target_noise})
    with pytest.warns(UserWarning, match="other values in the columns"):
        run(DESIGN, 4, checkpoint=tmp_path, measure=lambda fit, data: {"mine": fit.background_noise})


def with_helper(power):
    def helper(values):
        return values**power

    return lambda fit, data: {"mine": helper(fit.target_noise)}


def with_array(weight):
    weights = np.array([weight])
    return lambda fit, data: {"mine": fit.target_noise * weights}


def with_default_list(weight):
    return lambda fit, data, weights=[weight]: {"mine": fit.target_noise * weights[0]}


def with_bound_dict(weight):
    return functools.partial(lambda fit, data, by: {"mine": fit.target_noise * by["weight"]}, by={"weight": weight})


@pytest.mark.parametrize("make", [with_helper, with_array, with_default_list, with_bound_dict])
def test_a_change_in_what_a_measure_refers_to_is_noticed(tmp_path, make):
    for _ in range(2):
        run(DESIGN, 2, checkpoint=tmp_path, measure=make(1.0))
    with pytest.warns(UserWarning, match="other values in the columns"):
        run(DESIGN, 4, checkpoint=tmp_path, measure=make(3.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": lambda fit, data: {"all": fit.target_spikes}}, "one number for each replication"),
        ({"measure": lambda fit, data: {"mean": 1.0}}, "one number for each replication"),
        ({"measure": lambda fit, data: {"alpha": fit.target_noise}}, "uses itself"),
        ({"measure": lambda fit, data: {"p": fit.target_noise}}, "uses itself"),
        ({"measure": lambda fit, data: fit.target_noise}, "Return a dict"),
        ({"measure": "largest"}, "Pass a function"),
        ({"measure": largest, "engine": "spectral"}, "no data to give"),
        ({"first": -1}, "first"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(DESIGN, 2, **options)
