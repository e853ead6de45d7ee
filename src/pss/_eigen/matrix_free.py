"""Leading eigenpairs, and the bulk, of a matrix that is known only by its products."""

import warnings

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.cached import positions
from pss._backend.threads import progress_bar
from pss._eigen.lanczos import BLOCK, Lanczos, Ritz
from pss._eigen.quadrature import quantiles
from pss._eigen.request import Eigenpairs, Operator, Request, answer_with_selection
from pss._linalg.masks import as_type, full

_FIRST_STEPS, _STRIDE, _STEPS_AT_FULL_ACCURACY, _MAX_STEPS = 16, 4, 24, 64
_EXACT, _ENOUGH, _UNCONVERGED = 1e-8, 1e-4, 1e-2  # relative residuals; an eigenvalue's error is near their square
_MANY_SPIKES = 200
_PROGRESS_DELAY = 10


def iterate(operator: Operator, request: Request) -> Eigenpairs:
    """Iterate until the wanted pairs converge. There is no exact solver to fall back on, so a failure is reported."""
    (times, side, like), rule, name = operator, request.rule, request.name
    assert rule is not None
    xp, available_steps = namespace(like), side // BLOCK - 1
    steps, warned = min(_FIRST_STEPS, available_steps), False
    with progress_bar(desc=f"pss: {name}", unit=" passes", delay=_PROGRESS_DELAY, leave=False) as bar:

        def counted(rows: Array) -> Array:
            bar.update()
            return times(rows)

        lanczos = Lanczos(counted, (side, side), like, request.seed)
        while True:
            ritz = lanczos.extend(steps)
            values = _spectrum(ritz, side)
            selection = rule.select(values)
            width = rule.width(selection.rank)
            if width > _MANY_SPIKES and rule.counts_spikes and width >= int(selection.rank) and not warned:
                warned = True
                message = (
                    f"{name} seems to have about {width} spikes, which will be slow. Pass max_rank= to keep fewer."
                )
                warnings.warn(message, UserWarning, stacklevel=2)
            wanted = min(width, int(selection.rank), steps * BLOCK)
            relative = ritz.residuals[:wanted] / (ritz.values[:wanted] + 1e5 * epsilon(like) * ritz.values[0])
            worst, max_steps = (
                float(xp.max(relative)) if wanted else 0.0,
                min(available_steps, max(_MAX_STEPS, width // 3)),
            )
            if rule.counts_spikes and wanted == int(selection.rank) < steps * BLOCK:
                # Ritz values rise as they converge, so the first one left out may yet cross the threshold.
                upper_bound = float((ritz.values[wanted] + ritz.residuals[wanted]) / selection.threshold)
                worst = max(worst, min(upper_bound - 1.002, _UNCONVERGED))
            if worst <= (_EXACT if steps < _STEPS_AT_FULL_ACCURACY else _ENOUGH) or steps >= max_steps:
                break
            steps = min(max_steps, steps + max(_STRIDE, width // BLOCK))
    pairs = answer_with_selection(
        request, values, selection, lambda k: lanczos.vectors(ritz.coordinates[:, :k]).mT, width
    )
    return pairs._replace(unconverged=full(worst > _UNCONVERGED, (), values > 0))


def _spectrum(ritz: Ritz, side: int) -> Array:
    """Return all eigenvalues: the Ritz values that have converged, then quantiles of the start vectors' measure.

    The Ritz values are the nodes of a Gauss rule for that measure. It is tilted to have the exact trace.
    """
    xp, dimension = namespace(ritz.values), ritz.values.shape[-1]
    unconverged = ritz.residuals > _UNCONVERGED * ritz.values
    converged = int(xp.min(xp.where(unconverged, positions(dimension, unconverged), dimension // 2)))
    nodes, weights = (
        xp.flip(ritz.values[converged:]),
        xp.flip(xp.sum(ritz.coordinates[:BLOCK, converged:] ** 2, axis=0)),
    )
    weights = weights / xp.sum(weights)
    offsets = nodes - xp.sum(weights * nodes)
    shortfall = (side - xp.sum(ritz.values[:converged])) / (side - converged) - xp.sum(weights * nodes)
    weights = weights * xp.maximum(1 + shortfall * offsets / (xp.sum(weights * offsets**2) + epsilon(nodes)), 0.0)
    levels = 1 - (as_type(positions(side - converged, nodes), nodes) + 0.5) / (side - converged)
    bulk = xp.concat(
        [
            quantiles(nodes, weights, levels[start : min(start + 1024, side - converged)])
            for start in range(0, side - converged, 1024)
        ]
    )
    # Each eigenvalue is at least its Ritz value, and those locate the bulk's edge better than the quadrature does.
    rest = xp.concat([ritz.values[: converged + 1], xp.minimum(bulk[1:], ritz.values[converged])])
    return xp.concat([xp.maximum(rest[:dimension], ritz.values), rest[dimension:]])
