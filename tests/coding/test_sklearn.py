import subprocess
import sys

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_lpball.coding.sklearn import LpDictionaryLearning

QUICK = {"steps": 1, "batch_size": 16, "search_steps": 3}


@pytest.mark.filterwarnings("ignore:.*span of the atoms")
@parametrize_with_checks([LpDictionaryLearning(**QUICK), LpDictionaryLearning(gamma=1.0, **QUICK)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_codes_classify_digits_in_a_pipeline():
    images, labels = load_digits(return_X_y=True)
    coder = LpDictionaryLearning(60, noise=22, steps=20, search_steps=10, random_state=0)
    pipeline = make_pipeline(coder, RidgeClassifier()).fit(images[:1000:2], labels[:1000:2])
    assert pipeline.score(images[1:400:2], labels[1:400:2]) > 0.8
    assert len(pipeline[:-1].get_feature_names_out()) == 60


def test_inverse_transform_comes_within_the_default_noise():
    samples = 5 * np.random.default_rng(0).standard_normal((40, 4))
    coder = LpDictionaryLearning(8, **QUICK, random_state=0).fit(samples)
    errors = np.linalg.norm(coder.inverse_transform(coder.transform(samples)) - samples, axis=1)
    assert errors == pytest.approx(0.1 * np.sqrt(np.square(samples).sum(axis=1).mean()))
    with pytest.raises(ValueError, match="each of the 8 atoms"):
        coder.inverse_transform(samples)


def test_one_gamma_a_sample_is_refused():
    with pytest.raises(TypeError, match="gamma must be one number"):
        LpDictionaryLearning(gamma=np.ones(3)).fit(np.eye(3))


def test_only_the_transformer_needs_an_extra():
    program = """
import sys
sys.modules.update(sklearn=None, tqdm=None)
import torch, torch_lpball
print(torch_lpball.learn_dictionary(torch.eye(3), 2, 0.5, 1.0, steps=1).shape)
import torch_lpball.coding.sklearn
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "[2, 3]" in run.stdout
    assert "comes with the 'sklearn' extra" in run.stderr


def test_a_mask_reaches_both_steps_and_a_masked_array_means_the_same():
    rng = np.random.default_rng(0)
    samples, mask = rng.random((30, 8)), rng.random((30, 8)) < 0.8
    coder = LpDictionaryLearning(40, positive=True, **QUICK, random_state=0)
    codes = make_pipeline(coder).fit_transform(
        np.where(mask, samples, np.nan), lpdictionarylearning__mask=mask
    )
    assert codes.min() == 0
    errors = np.linalg.norm(mask * (coder.inverse_transform(codes) - samples), axis=1)
    assert errors == pytest.approx(0.1 * np.linalg.norm(mask * samples) / np.sqrt(30))
    hidden = np.ma.masked_array(np.where(mask, samples, 1e20), ~mask)
    assert np.array_equal(coder.fit(hidden).transform(hidden), codes)
