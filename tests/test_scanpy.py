"""`pss.scanpy`."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pss
import pss.scanpy
from tests.backends import close
from tests.data import pair

x, y = pair(1)
ROWS, USED = np.vstack([x, y, y[:10] + 1]), np.arange(60) % 6 > 0


@pytest.fixture
def cells():
    conditions = pd.Categorical(["treated"] * 40 + ["control"] * 90 + ["other"] * 5 + [None] * 5)
    obs = pd.DataFrame({"condition": conditions, "donor": np.arange(140) // 4}).rename(index=str)
    var = pd.DataFrame({"variable": USED}).rename(index=str)
    return anndata.AnnData(np.zeros_like(ROWS), obs, var, layers={"log": sparse.csr_matrix(ROWS)})


def contrast(cells, **options):
    settings = {"groupby": "condition", "target": "treated", "background": "control", "n_comps": 3, "layer": "log"}
    return pss.scanpy.contrast(cells, **settings | options)


@pytest.mark.filterwarnings("ignore")
def test_the_results_are_stored_saved_and_used_by_scanpy(cells, tmp_path):
    import scanpy

    assert contrast(cells, mask_var="variable", groups="donor") is None
    cells.write_h5ad(tmp_path / "cells.h5ad")
    cells = anndata.read_h5ad(tmp_path / "cells.h5ad")
    fit = pss.fit(x[:, USED], y[:, USED], method="adaptive", groups=np.arange(40) // 4)
    close(cells.obsm["X_pss"], fit.transform(ROWS[:, USED], "contrast", 3), 1e-6)
    close(cells.varm["pss_loadings"][USED], fit.loadings("contrast", 3), 1e-6)
    assert not cells.varm["pss_loadings"][~USED].any()
    assert (cells.uns["pss"]["shared_rank"], cells.uns["pss"]["params"]["layer"]) == (2, "log")
    scanpy.pp.neighbors(cells, use_rep="X_pss", method="gauss")
    assert cells.obsp["connectivities"].shape == (140, 140)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix])
def test_a_backed_file(cells, tmp_path, convert):
    cells.X = convert(ROWS)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    stored = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    for data in (stored, cells):
        contrast(data, layer=None, mask_var=USED)
    close(stored.obsm["X_pss"], cells.obsm["X_pss"], 1e-6)
    stored.file.close()


def test_a_copy_another_key_and_every_other_labelled_cell(cells):
    with pytest.warns(UserWarning, match="n_comps=50, but the contrast subspace has"):
        copied = contrast(cells, background=None, key_added="all", copy=True, n_comps=50, method="paper")
    close(copied.obsm["X_all"], pss.fit(x, ROWS[40:135]).transform(ROWS, "contrast"), 1e-6)
    assert not cells.obsm


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groupby": "kind"}, "groupby='kind' is not in adata.obs, which has 'condition'"),
        ({"target": "Treated"}, "target='Treated' is not a value"),
        ({"background": ["control", "treated"]}, "share cells"),
        ({"layer": "counts"}, "layer='counts' is not in adata.layers"),
        ({"mask_var": np.arange(60)}, "must be True or False"),
    ],
)
def test_misuse(cells, options, message):
    with pytest.raises(ValueError, match=message):
        contrast(cells, **options)
