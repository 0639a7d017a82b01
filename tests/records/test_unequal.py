import pickle

import numpy as np
import pytest
from scipy.stats import unitary_group

import mpsfilter as mf

LENGTHS = [4, 2, 4, 7, 2]
RNG = np.random.default_rng(2)
OUTCOMES = [RNG.integers(3, size=n).tolist() for n in LENGTHS]
BASES = [unitary_group.rvs(3, n, random_state=RNG) for n in LENGTHS]
GATE = unitary_group.rvs(6, random_state=RNG)[:, :2].reshape(3, 2, 2)


def kraus(theta):
    return GATE @ np.diag([1, np.exp(1j * theta)])


MODEL = mf.Model.from_kraus(kraus)


def log_probability(outcomes, bases, theta):
    state = np.array([1, 0])
    for outcome, basis in zip(outcomes, np.broadcast_to(bases, (len(outcomes), 3, 3)), strict=True):
        state = np.tensordot(basis[:, outcome].conj(), kraus(theta), 1) @ state
    return 2 * np.log(np.linalg.norm(state))


@pytest.mark.parametrize(
    ("basis", "each"),
    [
        (BASES[0][0], [BASES[0][0]] * 5),
        (BASES, BASES),
        ([x[0] for x in BASES], [x[0] for x in BASES]),
        ([BASES[0][0], *BASES[1:]], [BASES[0][0], *BASES[1:]]),
        (BASES[3], [BASES[3][:n] for n in LENGTHS]),
    ],
    ids=["one", "for each step of each", "for each trajectory", "both", "for each step"],
)
def test_the_likelihood_from_lists_files_and_selections(basis, each, tmp_path):
    expected = np.array([log_probability(*pair, 0.7) for pair in zip(OUTCOMES, each, strict=True)])
    records = mf.Records(OUTCOMES, basis)
    records.save(tmp_path / "a.npz")
    rows = [f"{run},{x}\n" for run, outcomes in enumerate(OUTCOMES) for x in outcomes]
    (tmp_path / "a.csv").write_text("trajectory,outcome\n" + "".join(rows))
    read = mf.Records.load(tmp_path / "a.npz"), mf.Records.from_csv(tmp_path / "a.csv", basis)
    for again in (records, pickle.loads(pickle.dumps(records)), *read):
        assert again.lengths.tolist() == LENGTHS
        assert [run.tolist() for run in again.outcomes] == OUTCOMES
        np.testing.assert_allclose(mf.log_likelihood(MODEL, again, 0.7), expected, rtol=1e-12)
    for rows in ([3, 0, 1, 0], [4, 1], slice(1, 4)):
        found = mf.log_likelihood(MODEL, records[rows], 0.7)
        np.testing.assert_allclose(found, expected[rows], rtol=1e-12)


def test_each_trajectory_gets_its_own_estimate():
    together = mf.mle(MODEL, mf.Records(OUTCOMES, BASES), (0, 2)).theta
    alone = [
        mf.mle(MODEL, mf.Records(*x), (0, 2)).theta[0] for x in zip(OUTCOMES, BASES, strict=True)
    ]
    np.testing.assert_allclose(together, alone, atol=1e-9)


def test_only_a_selection_of_one_length_has_n():
    records = mf.Records(OUTCOMES, BASES)
    with pytest.raises(AttributeError, match="differ in length"):
        _ = records.n
    assert (len(records), records[[0, 2]].n, len(records[:0])) == (5, 4, 0)
    assert [len(vectors) for vectors in records.vectors] == LENGTHS
    assert "from 2 to 7" in repr(records)


@pytest.mark.parametrize(
    ("outcomes", "basis", "message"),
    [
        ([[0], [1, 3]], np.eye(3), "got 3 at step 1 of trajectory 1"),
        (OUTCOMES, BASES[::-1], r"basis of trajectory 0 must have shape .*\(4, 3, 3\)"),
        ([[0], [1, 1]], BASES[1], "does not say which basis"),
    ],
)
def test_bad_input_is_named(outcomes, basis, message):
    with pytest.raises(ValueError, match=message):
        mf.Records(outcomes, basis)


def test_a_written_file_reads_back_in_silence_unless_it_is_cut(tmp_path):
    outcomes, path = [[0, 1, 1], [1, 1, 0], [0, 0, 1], [1, 0]], tmp_path / "a.csv"
    bases = [[mf.bases.homodyne(0.3 * x + len(run)) for x in range(len(run))] for run in outcomes]
    records, model = mf.Records(outcomes, bases), mf.models.decay_qubit()
    records.to_csv(path)
    found = [mf.log_likelihood(model, x, 0.2) for x in (records, mf.Records.from_csv(path))]
    np.testing.assert_allclose(*found, rtol=1e-12)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(ValueError, match=r"line 11: .*cut short"):
        mf.Records.from_csv(path)


def read_runs(labels, path, end="\n"):
    path.write_text("trajectory,outcome\n" + "\n".join(f"{x},0" for x in labels) + end)
    return mf.Records.from_csv(path, np.eye(2))


@pytest.mark.parametrize(
    ("labels", "end", "odd"),
    [("aaabbbc", "\n", "c"), ("aabccdd", "\n", "b"), ("abcdabcdab", "\n", "c"), ("aaab", "", "b")],
)
def test_a_file_that_seems_cut_short_is_doubted(tmp_path, labels, end, odd):
    with pytest.warns(UserWarning, match=f"'{odd}' ends here .*cut short"):
        read_runs(labels, tmp_path / "a.csv", end)


@pytest.mark.parametrize("labels", ["aaab", "abbb", "aaabbc", "abcccdd"])
def test_lengths_that_plainly_differ_are_not(tmp_path, labels):
    lengths = read_runs(labels, tmp_path / "a.csv").lengths
    assert lengths.tolist() == [labels.count(label) for label in sorted(set(labels))]
