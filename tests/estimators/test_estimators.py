"""What all the estimators share."""

import pickle

import numpy as np
import pandas as pd
import pytest

from support.stored import RECIPES, TABLE, Y

WIDER = pd.DataFrame(np.column_stack([TABLE, np.ones(24)]), columns=list("abcde"))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("ConvexClustering", {"sample_weight": np.zeros(24)}),
        ("FusedAreaRegressor", {"sample_weight": np.zeros(24)}),
        ("FusedLasso", {"sample_weight": np.zeros(24)}),
        ("FusedLassoCV", {"sample_weight": np.zeros(24)}),
        ("HierarchicalConvexClustering", {"sample_weight": np.zeros(24)}),
        ("ScaleFreeGraphicalLasso", {}),
    ],
)
def test_a_failed_fit_changes_nothing(name, arguments):
    model = RECIPES[name][0]()
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=r"zero|positive|constant"):
        model.fit(WIDER, Y, **arguments)
    assert pickle.dumps(model) == before
