"""The Gram engine against the direct one, and rows with autocorrelation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pss
from pss import simulate
from pss._backend.random import Streams
from pss._core.problem import Input, Problem
from pss._core.solving import Outputs, solve
from pss._input.fixed_parameters import FixedParameters
from pss._input.options import Options
from pss._input.rows import Rows
from pss.simulate._gram import draw_short_sample
from tests.backends import close

DESIGN = simulate.Design(300, 20, 40, (90, 60, 40), (80, 50, 30), (0, 1), (0, 2))
COLUMNS = (
    "target_rank",
    "shared_rank",
    "target_noise",
    "cosine_0",
    "covariance_error",
    "likelihood_loss",
    "subspace_error",
)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {}),
        ({"student_t": 5}, {"heavy_tails": True, "center": True}),
        ({"autocorrelation": 0.4, "tilt": 0.1}, {"spikes": "debiased", "margin": "root_n"}),
        ({"p": 50}, {}),
    ],
)
def test_it_matches_the_direct_engine_in_distribution(changes, options):
    design = replace(DESIGN, **changes)
    direct, gram = (
        simulate.run(design, 300, seed, engine, **options) for seed, engine in enumerate(["direct", "gram"])
    )
    assert list(gram) == list(direct)
    assert (
        min(stats.ks_2samp(direct[name], gram[name], method="asymp").pvalue for name in (*COLUMNS, "cautions")) > 0.002
    )


@pytest.mark.parametrize("options", [{}, {"heavy_tails": True}, {"center": False, "margin": "bootstrap"}], ids=str)
def test_rotated_rows_give_the_fit_of_the_long_ones(options):
    x, y, _ = simulate.draw(replace(DESIGN, student_t=4))
    rotation = np.linalg.qr(np.vstack([x, y, np.eye(4, 300)]).T)[0]
    inputs = [Input(Rows("rows", rows @ rotation, np.empty(0), original_p=300), FixedParameters()) for rows in (x, y)]
    short = solve(Problem(inputs, Options(**options)), Outputs()).result
    long = solve(
        Problem([Input(Rows("rows", rows, np.empty(0)), FixedParameters()) for rows in (x, y)], Options(**options)),
        Outputs(),
    )
    for name in ("target_rank", "shared_rank", "target_noise", "cosines", "alpha", "cutoff", "_cautions"):
        close(getattr(short, name), getattr(long.result, name))
    close(short.covariance.dense(), rotation.T @ long.result.covariance.dense() @ rotation)


def test_the_short_rows_have_the_moments_of_the_long_ones(named_backend):
    like = named_backend.array(np.empty(0))
    x, y, _ = draw_short_sample(replace(DESIGN, p=10**6), Streams(0, range(40), like))
    rows = np.concatenate([pss._backend.arrays.to_numpy(part)[..., 4:] for part in (x, y)], axis=1).astype(float)
    standardised = (rows @ rows.mT - (10**6 - 4) * np.eye(60)) / np.sqrt(10**6 * (1 + np.eye(60)))
    assert stats.kstest(standardised[:, *np.tril_indices(60)].ravel(), "norm").pvalue > 0.001


@pytest.mark.thorough_on_jax
def test_on_every_backend_in_chunks_and_with_a_checkpoint(named_backend, tmp_path):
    design = replace(DESIGN, p=10**7, target_spikes=(9e6, 6e6, 4e6), background_spikes=(8e6, 5e6, 3e6), student_t=5)
    settings = {"backend": named_backend.library, "device": named_backend.device, "dtype": named_backend.dtype}
    settings |= {"engine": "gram", "heavy_tails": True, "margin": 0.05}
    simulate.run(design, 2, checkpoint=tmp_path, **settings)
    resumed, whole = simulate.run(design, 4, checkpoint=tmp_path, **settings), simulate.run(design, 4, **settings)
    close(resumed["spiked_error"], whole["spiked_error"], 10 * named_backend.tolerance)
    # A cosine at the level of chance is 3e-4 here. Float32 does not resolve its direction, so rounding decides r_S.
    near_chance = ((resumed["cautions"] | whole["cautions"]) & pss.Caution.CUTOFF_NEAR_CHANCE) > 0
    compared = ~(near_chance & (named_backend.dtype == "float32"))
    assert compared.sum() >= 2
    close(resumed["covariance_error"][compared], whole["covariance_error"][compared], 10 * named_backend.tolerance)
    assert np.median(whole["shared_rank"]) == 2


def test_what_it_refuses_and_where_it_is_named():
    for design, settings, reason in [
        (DESIGN, {"method": "adaptive"}, "features one by one"),
        (simulate.Population(np.eye(9), np.eye(9)), {}, "a Population"),
        (DESIGN, {"estimators": {"mine": lambda x, y: x}}, "a function"),
        (DESIGN, {"measure": lambda fit, data: {}}, "needs_rows"),
    ]:
        with pytest.raises(ValueError, match=f"engine='gram'.*{reason}"):
            simulate.run(design, 1, engine="gram", **settings)
        with pytest.raises(ValueError, match="spectral") as refusal:
            simulate.run(design, 1, engine="spectral", **settings)
        assert "gram" not in str(refusal.value)
    for changes in ({"student_t": 5}, {"autocorrelation": 0.3}):
        with pytest.raises(ValueError, match="Use engine='gram'"):
            simulate.run(replace(DESIGN, **changes), 1, engine="spectral")
    with pytest.raises(MemoryError, match="engine='gram'"):
        simulate.run(replace(DESIGN, p=10**11), 1)


@pytest.mark.parametrize("correlation", [0.9, -0.5])
@pytest.mark.parametrize("kind", ["design", "population"])
def test_autocorrelation_is_a_stationary_autoregression(kind, correlation):
    population = simulate.Population(np.eye(300), 2 * np.eye(300), 20, 40)
    plain = DESIGN if kind == "design" else population
    independent, dependent = (simulate.draw(replace(plain, autocorrelation=r)) for r in (0, correlation))
    for shocks, rows in zip(independent[:2], dependent[:2], strict=True):
        close(rows[0], shocks[0])
        close(rows[1:], correlation * rows[:-1] + np.sqrt(1 - correlation**2) * shocks[1:])
    assert simulate.sweep([replace(plain, autocorrelation=correlation)], 1)["autocorrelation"] == correlation


@pytest.mark.parametrize("value", [1, -1.5, np.nan, [0.1, 0.2]])
def test_an_impossible_autocorrelation(value):
    with pytest.raises(ValueError, match="between -1 and 1"):
        simulate.paper_design(autocorrelation=value)


@pytest.mark.filterwarnings("ignore::pss.FitWarning")
def test_the_cautions_column_has_what_the_summary_says():
    design = simulate.paper_design("top", 100, student_t=3)
    estimators = {"paper": {}, "adaptive": {"method": "adaptive"}, "function": lambda x, y: pss.fit(x, y, center=False)}
    table = simulate.run(design, 6, estimators=estimators)
    bits = table["cautions"].reshape(6, 3)
    for column, method in enumerate(["paper", "adaptive", "paper"]):
        fits = pss.fit(*simulate.draw(design, 6)[:2], method=method, center=False)
        assert [{bit.name.lower() for bit in pss.Caution(int(x))} for x in bits[:, column]] == [
            set(f.cautions) for f in fits
        ]
    assert np.all(bits[:, 0] & pss.Caution.HEAVY_TAILS)
    assert not np.any(bits & ~sum(pss.Caution))  # rows that were rescaled are no reason for caution
