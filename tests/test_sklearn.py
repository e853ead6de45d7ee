"""`pss.sklearn`."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from pypfopt import EfficientFrontier
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import pss
from pss.sklearn import PSSCovariance, PSSTransformer
from tests.backends import close
from tests.data import pair, peak_bytes

x, y = pair(1)
NAMES = [f"f{i}" for i in range(60)]


@pytest.mark.filterwarnings("ignore:The distinct subspace is empty", "ignore::pss.FitWarning")  # its data are noise
@pytest.mark.filterwarnings("ignore:n_components", "ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [PSSCovariance, PSSTransformer])
def test_check_estimator(kind, method):
    results = check_estimator(kind(method=method), on_fail=None)
    assert len(results) > 35
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_the_covariance_estimator(method):
    estimator, expected = PSSCovariance(y, method=method).fit(x), pss.fit(x, y, method=method).covariance
    close(estimator.covariance_, expected.dense())
    close(estimator.precision_, np.linalg.inv(expected.dense()))
    close(estimator.location_, x.mean(axis=0))
    close(estimator.mahalanobis(y), expected.mahalanobis(y))
    close(estimator.score(y), stats.multivariate_normal(x.mean(axis=0), expected.dense()).logpdf(y).mean())
    close(PSSCovariance().fit(x).covariance_, pss.fit(x, y, shared_rank=0).covariance.dense())


def test_dense_only_when_read():
    a, b = pair(1, p=20_000, strength=200)
    assert peak_bytes(lambda: repr(PSSCovariance(b).fit(a)) and PSSCovariance(b).fit(a).score(a)) < 20_000**2 / 4


def test_the_transformer_with_frames():
    a, b = pd.DataFrame(x, columns=NAMES), pd.DataFrame(y, columns=NAMES)[NAMES[::-1]]
    transformer = PSSTransformer(b, n_components=2, onto="contrast").set_output(transform="pandas")
    scores = transformer.fit_transform(a)
    assert list(scores.columns) == list(transformer.get_feature_names_out()) == ["psstransformer0", "psstransformer1"]
    close(scores.to_numpy(), pss.fit(x, y).transform(x, "contrast", 2))
    close(transformer.components_.T, pss.fit(x, y).loadings("contrast", 2))
    with pytest.warns(UserWarning, match="subspace has 2; the rest are zero"):
        assert PSSTransformer(y, n_components=3).fit_transform(x).any(axis=0).tolist() == [True, True, False]


def test_grid_search():
    search = GridSearchCV(PSSCovariance(y), {"ranks": [(0, None), (4, None)]}, cv=3).fit(x)
    assert search.best_params_ == {"ranks": (4, None)}
    labels = pss.fit(x, y).transform(x)[:, 0] > 0
    pipeline = Pipeline([("pss", PSSTransformer(y, n_components=1)), ("lda", LinearDiscriminantAnalysis())])
    search = GridSearchCV(pipeline, {"pss__onto": ["shared", "distinct"]}, cv=4).fit(x, labels)
    assert search.best_params_ == {"pss__onto": "distinct"}


def test_cross_validation_slices_only_a_bare_background_and_that_is_announced():
    def rows_seen(estimator, **params):
        folds = cross_validate(estimator, x, cv=2, params=params, return_estimator=True)["estimator"]
        return {fold.fit_.n_background for fold in folds}

    assert rows_seen(PSSCovariance(y[:40])) == rows_seen(PSSCovariance(), background=(y[:40],)) == {40}
    with pytest.warns(UserWarning, match="may have sliced"):
        assert rows_seen(PSSCovariance(), background=y[:40]) == {20}


def test_a_pipeline_transforms_the_background_only_when_told_and_that_is_announced():
    a, b = x + 100, y + 100
    scaler = StandardScaler().fit(a)
    steps = [("scale", StandardScaler()), ("pss", PSSCovariance())]
    with pytest.warns(UserWarning, match="transform_input"):
        Pipeline(steps).fit(a, pss__background=b)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = Pipeline(steps, transform_input=["background"]).fit(a, background=(b,))
    close(pipeline[-1].covariance_, pss.fit(scaler.transform(a), scaler.transform(b)).covariance.dense())


def test_inside_linear_discriminant_analysis():
    rows, background = pair(2, n_x=1060, n_y=400, shared=4, distinct=(0, 0))
    labels = np.arange(1060) % 2
    rows = rows + 0.9 * labels[:, None] * np.random.default_rng(0).standard_normal(60)

    def accuracy(estimator):
        model = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=estimator)
        return model.fit(rows[:60], labels[:60]).score(rows[60:], labels[60:])

    assert accuracy(PSSCovariance(background)) > max(accuracy(None) + 0.15, 0.85)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_inside_pyportfolioopt():
    estimator = PSSCovariance(y).fit(x)
    weights = EfficientFrontier(None, estimator.covariance_, weight_bounds=(-1, 1)).min_volatility()
    close(np.array(list(weights.values())), estimator.fit_.covariance.min_variance_weights(), 1e-4)


def test_numbered_columns_are_aligned_in_fitting_and_in_scoring():
    a, b = (pd.DataFrame(rows, columns=range(100, 160)) for rows in (x, y))
    estimator, expected = PSSCovariance(b.iloc[:, ::-1]).fit(a), pss.fit(x, y).covariance
    close(estimator.covariance_, expected.dense())
    close(estimator.mahalanobis(b.iloc[:, ::-1]), expected.mahalanobis(y))
    with pytest.raises(ValueError, match="background lacks the columns 100"):
        PSSCovariance(b.rename(columns={100: 99})).fit(a)


@pytest.mark.parametrize("prepare", [np.asarray, lambda rows: pss.prepare(rows, method="adaptive")])
def test_a_class_of_one_gets_the_backgrounds_covariance(prepare):
    with pytest.warns(UserWarning, match="single row"):
        estimator = PSSCovariance(prepare(y), method="adaptive").fit(x[:1])
    close(estimator.covariance_, pss.fit(y, method="adaptive").covariance.dense())
    close(estimator.mahalanobis(x[:1]), [0.0])


def test_missing_values_groups_and_weights_reach_the_fit():
    rows, given = np.where(np.eye(40, 60), np.nan, x), {"groups": np.arange(40) // 2, "weights": np.linspace(1, 2, 40)}
    options = {"method": "adaptive", "missing": "estimate"}
    close(
        PSSTransformer(y, **options).fit_transform(rows, **given), pss.fit(rows, y, **options, **given).transform(rows)
    )
