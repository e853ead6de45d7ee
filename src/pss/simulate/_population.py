"""Any two covariances as the truth of a simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pss._backend.arrays import AnyArray, to_numpy
from pss._backend.random import fixed_normals
from pss._input.block_matrices import BlockMatrix
from pss._input.containers import unwrap
from pss._input.labels import Labels, matching_order
from pss._input.option_checks import whole_number
from pss._linalg.columns import reorthonormalise
from pss._linalg.factored import times_matrix_power
from pss._result.covariance import Covariance, labels_of, with_fields
from pss._result.fit import Fit
from pss.simulate._design import Design, degrees_of_freedom, stationary_correlation

_ASYMMETRY = 1e-5  # of a correlation; above the rounding of a matrix that was computed in float32
_SKEW = 1e-3  # of a basis, likewise
_MIN_EIGENVALUE = 1e-14  # of the largest, in a correlation matrix


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """Two covariances of your own, and how many rows to draw from each. The means are 0.

    They are the truth in every replication. They may have unequal or correlated noise, or come from a fit to your
    data. No shared subspace is known, so `run` leaves out the columns that need one.

    Parameters
    ----------
    target, background : Covariance, or matrix of shape (p, p)
        Positive definite, from any backend. Each is kept as a `Covariance` in NumPy, so that it can travel to any
        worker and device. One that came as a `Covariance` is never made dense. Named features are aligned by name.
    n_target, n_background : int
    student_t : float, optional
        Degrees of freedom, above 2, for multivariate Student-t rows with the same covariance.
    autocorrelation : float
        Of each row with the next, between -1 and 1. Each set is then a stationary first-order autoregression with the
        same covariance. With `student_t` its rows get independent scales, which lowers their correlation a little.

    Raises
    ------
    ValueError, TypeError
        For a matrix that is no covariance.

    Examples
    --------
    >>> import numpy as np
    >>> from pss import simulate
    >>> neighbours = 0.6 ** np.abs(np.subtract.outer(np.arange(50), np.arange(50)))
    >>> simulate.draw(simulate.Population(neighbours, neighbours, n_target=20)).target.shape
    (20, 50)
    """

    target: Any
    background: Any
    n_target: int = 60
    n_background: int = 200
    student_t: float | None = None
    autocorrelation: float = 0.0

    def __post_init__(self) -> None:
        target, labels = _as_truth(self.target, "target")
        background, their_labels = _as_truth(self.background, "background")
        if (order := matching_order(labels, their_labels, "background", "target")) is not None:
            noise = background.noise if background.noise.shape == (1,) else background.noise[order]
            background = Covariance(noise, background.basis[order], background.excess, background.mean)
        if background.shape != target.shape:
            raise ValueError(
                f"background has {background.shape[-1]} features, but target has {target.shape[-1]}. Match them."
            )
        target, background = with_own_streams(target, background)
        checked = {
            "target": target,
            "background": background,
            "n_target": whole_number(self.n_target, "n_target", minimum=1),
            "n_background": whole_number(self.n_background, "n_background", minimum=1),
            "student_t": degrees_of_freedom(self.student_t),
            "autocorrelation": stationary_correlation(self.autocorrelation),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def p(self) -> int:
        """The number of features."""
        return int(self.target.shape[-1])

    def __repr__(self) -> str:
        sizes = f"p={self.p}, n_target={self.n_target}, n_background={self.n_background}"
        return f"Population({sizes}, student_t={self.student_t}, autocorrelation={self.autocorrelation})"


def with_own_streams(target: Covariance, background: Covariance) -> tuple[Covariance, Covariance]:
    """Make the true covariances sample independently of each other, and of the rows that a simulation draws."""
    return with_fields(target, _stream=1), with_fields(background, _stream=2)


def require_design(design: Any, name: str = "design") -> Design | Population:
    """Refuse anything that cannot be drawn from."""
    if not isinstance(design, Design | Population):
        raise TypeError(
            f"{name} is a {type(design).__name__}. Pass a pss.simulate.Design or Population; sweep takes several."
        )
    return design


def signature_of(covariance: Covariance) -> list[str]:
    """Return a few numbers that change with the rows that a truth gives, but not with the rounding of its arrays."""
    probes: AnyArray = fixed_normals((3, covariance.shape[-1]), 0, covariance.mean)
    rows: AnyArray = times_matrix_power(probes, covariance.basis, covariance.excess, 0.5) * covariance.noise**0.5
    return [f"{number:.7g}" for number in (*np.vecdot(rows, probes), *np.vecdot(rows, rows), covariance.logdet())]


def standardised_signature_of(covariance: Covariance) -> list[str]:
    """Return numbers like those of `signature_of`, in which no feature's units can dominate the others."""
    probes: AnyArray = fixed_normals((3, covariance.shape[-1]), 0, covariance.mean)
    variances = covariance.diagonal()
    rows: AnyArray = (
        times_matrix_power(probes, covariance.basis, covariance.excess, 0.5) * (covariance.noise / variances) ** 0.5
    )
    # The offset keeps a sum of logarithms that should be zero from showing its rounding.
    of_variances = np.log(variances) @ probes[0] + 1
    return [f"{number:.7g}" for number in (*np.vecdot(rows, probes), *np.vecdot(rows, rows), of_variances)]


def _as_truth(given: Any, name: str) -> tuple[Covariance, Labels | None]:
    if isinstance(given, Fit):
        raise TypeError(f"{name} is a Fit. Pass its covariance.")
    if isinstance(given, Covariance):
        return _from_factors(given, name), labels_of(given)
    table = unwrap(given, name)
    shape = tuple(table.values.shape)
    if isinstance(table.values, BlockMatrix) or len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(
            f"{name} has shape {shape}, but must be a Covariance or a dense (p, p) covariance matrix. For rows, pass "
            "pss.estimate_covariance(rows, method='adaptive'), and for variances numpy.diag of them."
        )
    matrix = to_numpy(table.values).astype(float)
    if table.labels is not None and table.index is not None and set(table.index) == set(table.labels.names):
        matrix = matrix[table.index.get_indexer(list(table.labels.names))]
    return _from_matrix(matrix, name), table.labels


def _from_matrix(matrix: np.ndarray, name: str) -> Covariance:
    """Factor the correlations, so that features on any scales keep their digits."""
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} holds NaN or infinity, so it is no covariance matrix. Pass finite numbers.")
    variances = np.diag(matrix)
    if variances.min() <= 0:
        raise ValueError(
            f"{name} has the variance {variances.min():g} at feature {variances.argmin()}, so it is not positive "
            "definite. Give every feature a positive variance."
        )
    correlations = matrix / np.sqrt(variances) / np.sqrt(variances)[:, None]
    if np.abs(correlations - correlations.T).max() > _ASYMMETRY:
        raise ValueError(f"{name} is not symmetric, so it is no covariance matrix. Pass the matrix, and not its root.")
    values, vectors = np.linalg.eigh((correlations + correlations.T) / 2)
    if values[0] <= _MIN_EIGENVALUE * values[-1]:
        raise ValueError(
            f"{name} is not positive definite: its correlations have the eigenvalue {values[0]:.3g}. The likelihood "
            "loss needs an inverse, so add some noise to the diagonal, or pass the covariance of a fit."
        )
    above = np.flatnonzero(values - values[0] > _MIN_EIGENVALUE * values[-1])[::-1]
    return Covariance(variances * values[0], vectors[:, above], values[above] / values[0] - 1, np.zeros(len(matrix)))


def _from_factors(covariance: Covariance, name: str) -> Covariance:
    noise, basis, excess = (to_numpy(x).astype(float) for x in (covariance.noise, covariance.basis, covariance.excess))
    if len(covariance.shape) > 2:
        raise ValueError(f"{name} is a batch of {covariance.shape[:-2]} covariances. Pass one of them, as {name}[i].")
    p = covariance.shape[-1]
    if noise.shape not in ((1,), (p,)) or excess.ndim != 1 or basis.shape != (p, len(excess)):
        raise ValueError(
            f"{name} has noise {noise.shape}, basis {basis.shape} and excess {excess.shape}, which do not go with "
            f"its {p} features. They must be (p,) or (1,), (p, k) and (k,)."
        )
    if not all(np.isfinite(x).all() for x in (noise, basis, excess)) or noise.min() <= 0 or np.any(excess <= -1):
        raise ValueError(
            f"{name} is not positive definite. It needs finite numbers, noise above 0 and excess above -1."
        )
    used = (excess != 0) & basis.any(axis=0)
    basis, excess = basis[:, used], excess[used]
    if np.abs(basis.T @ basis - np.eye(len(excess))).max(initial=0) > _SKEW:
        raise ValueError(f"The basis of {name} is not orthonormal. Pass orthonormal columns, or the dense matrix.")
    return Covariance(noise, reorthonormalise(basis, steps=2), excess, np.zeros(p))
