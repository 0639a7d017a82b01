import json
import subprocess
import sys

import numpy as np
import pytest

import mpsfilter as mf

BOUNDS = (0.1, 0.3)
THETAS = [0.15, 0.2, 0.25]
READER = f"""
import json, sys
import mpsfilter as mf
model = mf.models.random(3, 2, seed=1)
found = [mf.log_likelihood(model, mf.Records.load(name), {THETAS}) for name in sys.argv[1:]]
print(json.dumps([values.tolist() for values in found]))
"""


def test_every_strategy_gives_the_same_likelihood_in_a_new_process(tmp_path):
    model, fixed = mf.models.random(3, 2, seed=1), mf.Fixed(mf.bases.homodyne())
    strategies = [fixed]
    for absorber in (True, False):
        strategies += [
            mf.Adaptive(0.21, absorber=absorber),
            mf.Adaptive(0.21, absorber=absorber, measure_system=True),
            mf.TwoStage(fixed, 0.25, BOUNDS, absorber=absorber),
            mf.MultiStage(fixed, BOUNDS, absorber=absorber),
        ]
    paths, expected = [tmp_path / f"{i}.npz" for i in range(len(strategies))], []
    for strategy, path in zip(strategies, paths, strict=True):
        records = mf.simulate(model, 0.2, strategy, 4000, trajectories=2, seed=5)
        records.save(path)
        expected.append(mf.log_likelihood(model, records, THETAS).tolist())
    assert np.isfinite(expected).all()
    printed = subprocess.check_output([sys.executable, "-c", READER, *paths])
    assert json.loads(printed) == expected


@pytest.mark.parametrize("fixed", [True, False])
def test_a_csv_gives_the_same_likelihood(tmp_path, fixed):
    model = mf.models.decay_qubit()
    records = mf.simulate(model, 0.2, mf.Adaptive(0.2), 300, trajectories=3, seed=2)
    # Without its absorber this is another experiment, but one whose bases all have angles.
    bases = np.stack([records.vectors, records.vectors * [1, -1]], axis=-1)
    records = mf.Records(records.outcomes, bases[0, 7] if fixed else bases)
    records.to_csv(tmp_path / "data.csv")
    again = mf.Records.from_csv(tmp_path / "data.csv")
    expected = mf.log_likelihood(model, records, THETAS)
    np.testing.assert_allclose(mf.log_likelihood(model, again, THETAS), expected, rtol=1e-12)


def test_an_absorber_of_one_level_does_not_fit_in_a_csv(tmp_path):
    records = mf.simulate(mf.models.decay_qubit(), 0.1, mf.Adaptive(0.0), 10, seed=1)
    with pytest.raises(ValueError, match="prepared"):
        records.to_csv(tmp_path / "data.csv")
