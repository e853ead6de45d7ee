"""Leading eigenpairs, and the bulk, of a matrix that is known only by its products."""

import warnings

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.constants import positions
from pss._backend.threads import progress_bar
from pss._eigen.lanczos import BLOCK, Lanczos, Ritz
from pss._eigen.problem import Eigenpairs, Operator, Request, selected
from pss._eigen.quadrature import quantiles
from pss._linalg.masks import as_type, filled

_FIRST_STEPS, _STRIDE, _PATIENT_STEPS, _MOST_STEPS = 16, 4, 24, 64
_EXACT, _ENOUGH, _DOUBTFUL = 1e-8, 1e-4, 1e-2  # relative residuals; an eigenvalue's error is near their square
_MANY_SPIKES = 200
_QUIET_SECONDS = 10


def iterate(operator: Operator, request: Request) -> Eigenpairs:
    """Iterate until the wanted pairs have settled. No exact solver stands behind this one, so it reports doubt."""
    (times, side, like), rule, name = operator, request.rule, request.name
    assert rule is not None
    xp, room = namespace(like), side // BLOCK - 1
    steps, warned = min(_FIRST_STEPS, room), False
    with progress_bar(desc=f"pss: {name}", unit=" passes", delay=_QUIET_SECONDS, leave=False) as bar:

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
                    f"{name} is heading for about {width} spikes, which will be slow. Pass max_rank= to keep fewer."
                )
                warnings.warn(message, UserWarning, stacklevel=2)
            wanted = min(width, int(selection.rank), steps * BLOCK)
            relative = ritz.residuals[:wanted] / (ritz.values[:wanted] + 1e5 * epsilon(like) * ritz.values[0])
            worst, most = float(xp.max(relative)) if wanted else 0.0, min(room, max(_MOST_STEPS, width // 3))
            if rule.counts_spikes and wanted == int(selection.rank) < steps * BLOCK:
                # Ritz values rise as they converge, so the first one left out may yet cross the threshold.
                reach = float((ritz.values[wanted] + ritz.residuals[wanted]) / selection.threshold)
                worst = max(worst, min(reach - 1.002, _DOUBTFUL))
            if worst <= (_EXACT if steps < _PATIENT_STEPS else _ENOUGH) or steps >= most:
                break
            steps = min(most, steps + max(_STRIDE, width // BLOCK))
    pairs = selected(request, values, selection, lambda k: lanczos.vectors(ritz.coordinates[:, :k]).mT, width)
    return pairs._replace(doubtful=filled(worst > _DOUBTFUL, (), values > 0))


def _spectrum(ritz: Ritz, side: int) -> Array:
    """Return all eigenvalues: the Ritz values that have converged, then quantiles of the start vectors' measure.

    The Ritz values are the nodes of a Gauss rule for that measure. It is tilted to have the exact trace.
    """
    xp, dimension = namespace(ritz.values), ritz.values.shape[-1]
    loose = ritz.residuals > _DOUBTFUL * ritz.values
    known = int(xp.min(xp.where(loose, positions(dimension, loose), dimension // 2)))
    nodes, weights = xp.flip(ritz.values[known:]), xp.flip(xp.sum(ritz.coordinates[:BLOCK, known:] ** 2, axis=0))
    weights = weights / xp.sum(weights)
    offsets = nodes - xp.sum(weights * nodes)
    shortfall = (side - xp.sum(ritz.values[:known])) / (side - known) - xp.sum(weights * nodes)
    weights = weights * xp.maximum(1 + shortfall * offsets / (xp.sum(weights * offsets**2) + epsilon(nodes)), 0.0)
    levels = 1 - (as_type(positions(side - known, nodes), nodes) + 0.5) / (side - known)
    bulk = xp.concat(
        [
            quantiles(nodes, weights, levels[start : min(start + 1024, side - known)])
            for start in range(0, side - known, 1024)
        ]
    )
    # No eigenvalue lies under its Ritz value, and the edge is told by those better than by the quadrature.
    rest = xp.concat([ritz.values[: known + 1], xp.minimum(bulk[1:], ritz.values[known])])
    return xp.concat([xp.maximum(rest[:dimension], ritz.values), rest[dimension:]])
