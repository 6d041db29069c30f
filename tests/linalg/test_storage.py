import weakref

import numpy as np
import pymc as pm

import bayesmr as bmr
from bayesmr.linalg import storage, supernodal


def memory_of(array):
    return weakref.ref(array.base.obj)


def test_memory_is_used_again_only_when_its_last_view_is_gone():
    with storage.recycling():
        first = storage.allocate(10)
        memory, view = memory_of(first), first[2:5]
        del first
        second = storage.allocate(10)
        assert not np.shares_memory(second, view)
        del view
        assert memory_of(storage.allocate(11))() is not memory()
        assert memory_of(storage.allocate(10))() is memory() is not None
    assert memory() is None


def test_nothing_is_kept_outside_recycling():
    memory = memory_of(storage.allocate(10))
    assert memory() is None


def test_log_densities_share_one_factors_memory_and_keep_their_values(monkeypatch):
    memories, rng = [], np.random.default_rng(0)

    def allocate(size):
        memories.append(memory_of(array := storage.allocate(size)))
        return array

    monkeypatch.setattr(supernodal, "allocate", allocate)
    X = rng.random((40, 2))
    with pm.Model() as model:
        fixed = {"kappa": 1.0, "nu": 0.5, "noise": 0.3, "observed": rng.normal(size=40)}
        bmr.LatticeNormal("y", bmr.Lattice(X, 3, 2), X, sigma=pm.Exponential("sigma", 1), **fixed)
    logp = model.compile_logp()
    values = [logp({"sigma_log__": point}) for point in (0.1, 0.7, 0.1)]
    assert values[0] == values[2] != values[1]
    assert len(memories) == 3
    assert memories[0]() is memories[2]() is not None
