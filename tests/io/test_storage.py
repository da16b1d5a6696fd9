"""Saved solutions: on any ranks, with any distribution, and when things go wrong."""

import json
from dataclasses import replace

from mpi4py import MPI

import chaospy
import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sdg_dolfinx as sdg
from tests.known_solutions import (
    INVERSE,
    LOAD,
    LOAD_VARIANCES,
    STORED,
    disk_full_after,
    prescribed,
    rod,
    rod_value,
)

COMM = MPI.COMM_WORLD


def answers(solution):
    """Many numbers that depend on all that a solution holds."""
    dim = solution.refined_mesh.dim
    points = np.vstack([np.random.default_rng(0).random((20, dim)), np.full(dim, 0.5)])
    probe = solution.at(points)
    parts = [probe.coefficients, probe.sample(5), solution.integral(lambda x: x[0]).coefficients]
    return np.concatenate([*map(np.ravel, parts), solution.flux(lambda x: x[0] == 0).coefficients])


@pytest.fixture
def saved(tmp_path):
    prescribed(MPI.COMM_SELF).save(tmp_path / "u.h5")
    return tmp_path / "u.h5"


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make", [lambda: rod()[1], lambda: prescribed(n=1), lambda: prescribed(dim=3, graded=2)]
)
def test_a_file_opens_on_fewer_and_on_more_ranks(shared_path, make):
    solution = make()
    solution.save(shared_path / "new" / "all.h5")
    fewer = COMM.Split(min(COMM.rank, 1))  # Three ranks become one and two.
    loaded = sdg.load(shared_path / "new" / "all.h5", fewer)
    assert_allclose(answers(loaded), answers(solution), rtol=0, atol=1e-12)
    assert (repr(loaded), loaded.inputs) == (repr(solution), solution.inputs)
    loaded.save(shared_path / f"{min(COMM.rank, 1)}.h5")
    COMM.Barrier()
    assert_allclose(answers(sdg.load(shared_path / "0.h5")), answers(solution), rtol=0, atol=1e-12)
    fewer.Free()


@pytest.mark.parallel
def test_a_file_is_written_in_pieces(shared_path, monkeypatch):
    monkeypatch.setattr("sdg_dolfinx.io.hdf5.HELD_VALUES", 40)
    monkeypatch.setattr("sdg_dolfinx.io.hdf5.CACHED_VALUES", 100)
    solution = prescribed(n=5)
    solution.save(shared_path / "u.h5")
    assert_allclose(answers(sdg.load(shared_path / "u.h5")), answers(solution), atol=1e-12)


@pytest.mark.parallel
def test_the_file_of_format_1_still_opens():
    solution = sdg.load(STORED)
    probe, xi = solution.at([0.3, 0.6]), solution.draw(50)
    assert_allclose(probe.sample(50), rod_value(0.3, xi), rtol=1e-3)
    assert_allclose(xi.mean(axis=1), [1.5, 1, 1], atol=0.2)
    assert solution.integral(where="sand").mean == pytest.approx(INVERSE * LOAD / 24, rel=1e-6)
    assert solution.flux("left").variance == pytest.approx(LOAD_VARIANCES.sum() / 4)
    assert [source.name for source in solution.inputs] == ["a", "f"]
    assert str(solution.inputs[1].distribution) == "Normal(mu=1, sigma=0.5)"
    assert solution.converged and solution.reason == "the tolerance is met"
    assert 0 < solution.error.std == solution.history.error_std[-1] < 1e-4
    assert solution.history.dofs[-1] == solution.num_dofs


class Normal(chaospy.Uniform):
    """A user's class that prints as one of chaospy's."""


class Die(chaospy.DiscreteUniform):
    pass


@pytest.mark.parametrize(
    ("distribution", "exact"),
    [
        (chaospy.Normal(np.float64(1 / 3), np.pi), True),
        (chaospy.Beta(2, 3.5, -1e-3, 4), True),
        (chaospy.TruncNormal(lower=0, mu=0.1), True),
        (chaospy.Trunc(chaospy.LogNormal(0, 0.5), upper=2), True),
        (-chaospy.Gamma(2), True),
        (chaospy.Binomial(5, 0.3), True),
        (chaospy.GaussianKDE([0.0, 1.0, 3.0]), False),
        (Normal(1, 2), False),
        (Die(1, 6), False),
    ],
    ids=str,
)
def test_any_distribution_survives(tmp_path, distribution, exact):
    solution = loaded = prescribed(MPI.COMM_SELF, distribution=distribution)
    for _ in range(2):
        loaded.save(tmp_path / "u.h5")
        loaded = sdg.load(tmp_path / "u.h5")
    assert_allclose(answers(loaded), answers(solution), rtol=0, atol=1e-12)
    copy, (xi,) = loaded.inputs[0].distribution, solution.draw(20)
    assert (type(copy) is type(distribution)) == exact
    assert_allclose(copy.cdf(xi), distribution.cdf(xi), atol=0 if exact else 1e-6)
    if not distribution.interpret_as_integer:
        assert_allclose(copy.pdf(xi), distribution.pdf(xi), rtol=0 if exact else 1e-2)
    probe = loaded.at([0.3, 0.3])
    assert chaospy.E(*probe.to_chaospy()) == pytest.approx(probe.mean, rel=1e-3)


@pytest.mark.parametrize("locking", [True, False])
def test_a_file_that_h5py_has_open_loads(saved, locking):
    expected = answers(sdg.load(saved))
    with h5py.File(saved, locking=locking):
        assert_array_equal(answers(sdg.load(saved)), expected)


def test_a_truncated_file_is_refused(saved):
    whole = saved.read_bytes()
    for length in (0, 5, 100, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:length])
        with pytest.raises(
            ValueError, match=r"u\.h5 is (damaged or incomplete|not a saved solution)"
        ):
            sdg.load(saved)


def test_a_changed_byte_is_refused_or_harmless(saved):
    whole, expected, refused = saved.read_bytes(), answers(sdg.load(saved)), 0
    for position in np.random.default_rng(0).integers(len(whole), size=30):
        changed = bytearray(whole)
        changed[position] ^= 0x55
        saved.write_bytes(changed)
        try:
            loaded = sdg.load(saved)
        except ValueError as error:
            assert str(saved) in str(error)
            refused += 1
        else:
            assert_array_equal(answers(loaded), expected)
    assert refused > 10


def rewrite(file, name, change):
    values = change(file[name][...])
    del file[name]
    file[name] = values


def call_something_else(raw):
    description = json.loads(raw.tobytes())
    description["inputs"][0]["distribution"]["class"] = "load"
    return np.frombuffer(json.dumps(description).encode(), np.uint8)


@pytest.mark.parallel
def test_a_faulty_file_is_refused_on_all_ranks(shared_path):
    solution, path = prescribed(), shared_path / "u.h5"
    for change, message in [
        (lambda f: f.attrs.modify("format_version", 4), "format version 4.* upgrade"),
        (lambda f: f.attrs.pop("format"), "not a saved solution"),
        (lambda f: f.pop("outflow"), "damaged .*outflow"),
        (lambda f: rewrite(f, "coefficients", lambda c: c[1:]), "coefficients has the wrong shape"),
        (lambda f: rewrite(f, "mesh/points", lambda x: x[:-1]), "vertex that does not exist"),
        (lambda f: rewrite(f, "indices/offsets", lambda x: x[[0, 2, 3]]), "not downward closed"),
        (lambda f: rewrite(f, "description", call_something_else), "no distribution 'load'"),
    ]:
        solution.save(path)
        if COMM.rank == 0:
            with h5py.File(path, "r+") as file:
                change(file)
        with pytest.raises(ValueError, match=message):
            sdg.load(path)


@pytest.mark.parallel
def test_bad_paths(shared_path):
    solution = prescribed()
    (shared_path / "file").touch()
    with pytest.raises(FileNotFoundError, match=r"missing\.h5"):
        sdg.load(shared_path / "missing.h5")
    with pytest.raises(NotADirectoryError, match=r"cannot write .*file/u\.h5"):
        solution.save(shared_path / "file" / "u.h5")
    with pytest.raises(OSError, match="it is a folder"):
        solution.save(shared_path)
    with pytest.raises(TypeError, match="path must be a string or a Path"):
        solution.save(3)


@pytest.mark.parallel
@pytest.mark.parametrize("share", [0.01, 0.6])
def test_a_full_disk_keeps_the_earlier_file_and_leaves_no_litter(shared_path, share):
    path, large = shared_path / "u.h5", prescribed(n=12)
    large.save(path)
    size = path.stat().st_size
    prescribed().save(path)
    earlier = path.read_bytes()
    with (
        disk_full_after(int(share * size)),
        pytest.raises(OSError, match=r"cannot write .*: File too large"),
    ):
        large.save(path)
    assert path.read_bytes() == earlier
    assert list(shared_path.iterdir()) == [path]


def test_saving_follows_a_link_keeps_the_mode_and_clears_stale_drafts(saved):
    link, stale = saved.with_name("link.h5"), saved.with_name(".u.h5.0123abcd.partial")
    link.symlink_to(saved)
    stale.write_bytes(b"half")
    saved.chmod(0o600)
    replace(sdg.load(link), reason="rewritten: ξ").save(link)
    assert sdg.load(saved).reason == "rewritten: ξ"
    assert link.is_symlink() and not stale.exists()
    assert saved.stat().st_mode & 0o777 == 0o600
