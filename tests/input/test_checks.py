"""Broken input gets an error that names the argument, the cause and the remedy."""

import numpy as np
import pytest

import pss
from tests.backends import strict, torch
from tests.data import pair

x, y = pair(1)


def with_entry(value):
    a = x.copy()
    a[3, 7] = value
    return a


BROKEN = {
    "nan": (with_entry(np.nan), ValueError, "holds NaN at row 3, column 7.*missing='estimate'"),
    "infinity": (with_entry(-np.inf), ValueError, "holds infinity at row 3, column 7"),
    "tall nan": (np.vstack([x, with_entry(np.nan)]), ValueError, "holds NaN at row 43, column 7"),
    "overflow": (x * 1e200, ValueError, "overflow.*Rescale"),
    "underflow": (x * 1e-200, ValueError, "underflow.*rescaled"),
    "features": (x[:, :50], ValueError, "features.*same features"),
    "transposed": (x.T, ValueError, "transpose"),
    "one row": (x[:1], ValueError, "too few.*at least [25] rows"),
    "no rows": (x[:0], ValueError, "too few"),
    "vector": (x[0], ValueError, "two-dimensional"),
    "constant": (np.full_like(x, 0.1), ValueError, "no noise"),
    "low rank": (x[:, :3] @ x[:3], ValueError, "no noise"),
    "complex": (x + 1j, TypeError, "complex"),
    "text": (x.astype(str), TypeError, "text"),
    "objects": (x.astype(object), TypeError, "non-numeric"),
    "masked": (np.ma.masked_invalid(with_entry(np.nan)), ValueError, r"masked entries, the first at \(3, 7\)"),
    "ragged": ([[1.0, 2.0], [3.0]], ValueError, "different lengths"),
    "path": ("prices.csv", TypeError, "Read the file first"),
    "set": ({1.0}, TypeError, "not a table"),
    "stream": (iter([x]), TypeError, "from_batches"),
}


@pytest.mark.parametrize("side", ["target", "background"])
@pytest.mark.parametrize("case", BROKEN)
def test_broken_data(method, side, case):
    data, kind, message = BROKEN[case]
    with pytest.raises(kind, match=message) as caught:
        pss.fit(**({"target": y, "background": y} | {side: data}), method=method)
    assert side in str(caught.value)


def test_nan_is_located_on_every_backend(backend):
    with pytest.raises(ValueError, match="target holds NaN at row 3, column 7"):
        pss.fit(backend.array(with_entry(np.nan)), backend.array(y))


def test_too_few_columns():
    with pytest.raises(ValueError, match="target has 40 rows and 2 columns, too few"):
        pss.fit(x[:, :2], y[:, :2])


def test_the_papers_method_needs_five_rows_and_a_target_is_needed():
    with pytest.raises(ValueError, match=r"too few.*at least 5 rows.*method='adaptive'"):
        pss.fit(x[:4], y)
    with pytest.raises(TypeError, match="target is a NoneType"):
        pss.fit(None, y)


@pytest.mark.parametrize("shape", [(9, 16, 7, 7), (9, 32, 6, 10), (9, 7, 7, 16)])
def test_feature_maps_are_announced(shape):
    with pytest.warns(UserWarning, match="looks like images or feature maps"):
        pss.fit(np.random.default_rng(0).standard_normal(shape))


def test_mixed_backends_and_devices():
    with pytest.raises(TypeError, match=r"background uses the backend torch.*Convert"):
        pss.fit(x, torch.tensor(y))
    with pytest.raises(ValueError, match=r"background is on the device.*Move"):
        pss.fit(strict.asarray(x), strict.asarray(y, device=strict.Device("device1")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranks": (39, None)}, "ranks for target is 39, which is impossible"),
        ({"ranks": (None, -1)}, "ranks for background is -1"),
        ({"ranks": (2.5, 2)}, "ranks for target must be a whole number"),
        ({"ranks": (True, 2)}, "ranks for target must be a whole number"),
        ({"ranks": 3}, "ranks must be a pair"),
        ({"ranks": (5, 5), "max_rank": 4}, "above max_rank"),
        ({"noise": (0, 1)}, "noise for target must be a positive"),
        ({"noise": (1, np.nan)}, "noise for background must be a positive"),
        ({"shared_rank": 9}, "shared_rank=9 is impossible: target has rank 4"),
        ({"alpha": 1.5}, "alpha must be a number from 0 to 1"),
        ({"margin": -0.1}, "margin must be"),
        ({"margin": "auto"}, "margin='auto' is unknown"),
        ({"method": "best"}, "method='best' is unknown"),
        ({"solver": "arpack"}, "solver='arpack' is unknown"),
        ({"center": "yes"}, "center must be True or False"),
        ({"missing": "drop"}, "missing='drop' is unknown"),
        ({"mising": "estimate"}, "unexpected keyword argument 'mising'"),
        ({"groups": [0, 1] * 20}, "groups is not used"),
        ({"method": "adaptive", "groups": [0, 1]}, "groups has 2 labels, but target has 40 rows"),
        ({"method": "adaptive", "groups": [0] * 40}, "single label"),
        ({"method": "adaptive", "groups": [None, 1] * 20}, "no label for row 0"),
        ({"seed": -1}, "seed must be"),
        ({"max_rank": 0}, "max_rank must be"),
        ({"method": "adaptive", "margin": "root_n"}, "margin is not used"),
        ({"method": "adaptive", "spikes": "debiased"}, "spikes is not used"),
        ({"shared_rank": 1, "margin": 0.1}, "margin is not used"),
    ],
    ids=str,
)
def test_broken_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pss.fit(x, y, **options)


def test_lists_of_backgrounds_and_batches_that_do_not_fit():
    with pytest.raises(ValueError, match="Use method='adaptive'"):
        pss.fit(x, [y, y])
    with pytest.raises(ValueError, match=r"background\[1\] holds NaN"):
        pss.fit(x, [y, with_entry(np.nan)], method="adaptive")
    with pytest.raises(ValueError, match="do not broadcast"):
        pss.fit(np.stack([x, x]), np.stack([y, y, y]))


def test_what_cannot_fit_in_memory_is_refused_with_its_size():
    rng = np.random.default_rng(0)
    covariance = pss.fit(*rng.standard_normal((2, 6, 1_000_000))).covariance
    for request in (covariance.dense, covariance.precision, lambda: covariance.sample(1_000_000)):
        with pytest.raises(MemoryError, match=r"8\.0 TB"):
            request()
