"""A contrast between groups of cells, called and stored in the way of scanpy's tools."""

from typing import Any, Unpack

import numpy as np

from pss._backend.arrays import to_numpy
from pss._core.fitting import fit
from pss._input.containers import LabelledTable, is_instance, unwrap
from pss._input.labels import abbreviate, align_to_index, unique_labels
from pss._input.option_checks import whole_number
from pss._input.options import FitOptions
from pss._input.selection import select_part
from pss._input.user_warnings import warn
from pss._result.fit import Subspace, basis_of

__all__ = ["contrast"]


def contrast(
    adata: Any,
    groupby: str,
    target: Any,
    background: Any = None,
    *,
    n_comps: int = 10,
    layer: str | None = None,
    mask_var: Any = None,
    key_added: str = "pss",
    onto: Subspace = "contrast",
    copy: bool = False,
    **options: Unpack[FitOptions],
) -> Any:
    """Find the directions in which one group of cells varies more than another, and score every cell on them.

    Parameters
    ----------
    adata : AnnData, shape (cells, genes)
        Normalised, as for PCA. It may be sparse, backed, or on a GPU.
    groupby : str
        A column of `obs`.
    target, background : label, or list of labels
        Values of that column. By default the background is every other labelled cell.
    n_comps : int
        If the fit has fewer components, a warning says so and those are kept.
    layer : str, optional
        Used in place of `X`.
    mask_var : str or boolean array of shape (genes,), optional
        The genes to use, or a column of `var` that marks them, such as ``"highly_variable"``.
    key_added : str
        The results go to ``obsm["X_pss"]``, (cells, n_comps); ``varm["pss_loadings"]``, (genes, n_comps), which is
        0 for unused genes; and ``uns["pss"]``, with this key in the place of ``pss``. There, `variance` and
        `background_variance` are those of each group's scores; `estimated_variance`,
        `estimated_background_variance` and their `variance_ratio` come from `pss.Fit.variances`.
    onto : {"contrast", "distinct", "shared"}
    copy : bool
        Return a changed copy, and leave `adata` as it is.
    **options
        For `pss.fit`. Here `method` is ``"adaptive"`` by default, and `groups` may name a column of `obs`.

    Returns
    -------
    AnnData or None
    """
    if not is_instance(adata, "anndata", "AnnData"):
        raise TypeError(f"adata is a {type(adata).__name__}. Pass an AnnData, or use pss.fit.")
    n_comps, labels = whole_number(n_comps, "n_comps", minimum=1), _entry(adata.obs, groupby, "groupby", "obs")
    in_target = _cells(labels, target, "target")
    in_background = (
        ~in_target & labels.notna().to_numpy() if background is None else _cells(labels, background, "background")
    )
    if (in_target & in_background).any():
        raise ValueError(f"target={target!r} and background={background!r} share cells. Name different groups.")
    genes, table = _genes(adata, mask_var), _table(adata, layer)
    table = select_part(table, columns=None if genes is None else np.flatnonzero(genes))
    options.setdefault("method", "adaptive")
    if isinstance(options.get("groups"), str):
        options["groups"] = _entry(adata.obs, options["groups"], "groups", "obs").to_numpy()[in_target]

    result = fit(
        select_part(table, np.flatnonzero(in_target)), select_part(table, np.flatnonzero(in_background)), **options
    )
    available = basis_of(result, onto, None).shape[-1]
    if not available:
        raise ValueError(
            f"The {onto} subspace of target={target!r} is empty: no direction stands out. Try another onto=."
        )
    if available < n_comps:
        warn(f"n_comps={n_comps}, but the {onto} subspace has {available} components, so only those are kept.")
    kept = min(available, n_comps)
    scores = to_numpy(unwrap(result.transform(table, onto, kept), "the scores").values).copy()
    variances = [to_numpy(variance) for variance in result.variances(onto, kept)]
    loadings = np.zeros((adata.n_vars, kept), scores.dtype)
    loadings[slice(None) if genes is None else genes] = to_numpy(basis_of(result, onto, kept))

    adata = (adata.to_memory(copy=True) if adata.isbacked else adata.copy()) if copy else adata
    settings = {"groupby": groupby, "onto": onto, "method": result.method, "n_comps": kept, "layer": layer}
    settings |= {"mask_var": mask_var if isinstance(mask_var, str) else None}
    settings |= {
        name: sorted(map(str, labels[cells].unique()))
        for name, cells in [("target", in_target), ("background", in_background)]
    }
    adata.obsm[f"X_{key_added}"], adata.varm[f"{key_added}_loadings"] = scores, loadings
    adata.uns[key_added] = {
        "params": {name: value for name, value in settings.items() if value is not None},
        **{name: int(getattr(result, name)) for name in ("target_rank", "background_rank", "shared_rank")},
        "variance": scores[in_target].var(axis=0, ddof=1),
        "background_variance": scores[in_background].var(axis=0, ddof=1),
        "estimated_variance": variances[0],
        "estimated_background_variance": variances[1],
        "variance_ratio": variances[0] / variances[1],
        "cautions": {notice.code: notice.message for notice in result.cautions},
        "summary": result.summary(),
    }
    return adata if copy else None


def _table(adata: Any, layer: str | None) -> LabelledTable:
    """Return the chosen matrix with the names of its cells, and of its genes unless some share one."""
    values = adata.X if layer is None else _entry(adata.layers, layer, "layer", "layers")
    if values is None:
        raise ValueError("adata has no X. Name one of its layers with layer=.")
    labels = unique_labels(adata.var_names, "adata") if adata.var_names.is_unique else None
    return LabelledTable(unwrap(values, "adata").values, labels, adata.obs_names)


def _entry(container: Any, key: Any, argument: str, where: str) -> Any:
    if not isinstance(key, str) or key not in container:
        raise ValueError(
            f"{argument}={key!r} is not in adata.{where}, which has {abbreviate(container.keys()) or 'none'}. Name one."
        )
    return container[key]


def _cells(labels: Any, wanted: Any, argument: str) -> np.ndarray:
    wanted, present = (
        list(wanted) if np.ndim(wanted) or isinstance(wanted, set) else [wanted],
        labels.dropna().unique().tolist(),
    )
    if absent := [label for label in wanted if label not in present]:
        raise ValueError(
            f"{argument}={absent[0]!r} is not a value of obs[{labels.name!r}], which has "
            f"{abbreviate(present)}. Name one."
        )
    return np.asarray(labels.isin(wanted))


def _genes(adata: Any, mask: Any) -> np.ndarray | None:
    if mask is None:
        return None
    mask = _entry(adata.var, mask, "mask_var", "var") if isinstance(mask, str) else mask
    mask = np.asarray(align_to_index(mask, adata.var_names, "mask_var", "adata.var"))
    if mask.dtype != bool or mask.shape != (adata.n_vars,) or not mask.any():
        raise ValueError(
            f"mask_var has shape {mask.shape} and type {mask.dtype}, but must be True or False for each of the "
            f"{adata.n_vars} genes, and True for some."
        )
    return mask
