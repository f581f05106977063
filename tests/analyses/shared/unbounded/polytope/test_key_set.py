"""The set of keys against Python's own."""

import numpy as np

from evmarkov.analyses.shared.unbounded.polytope.key_set import KeySet, locate


def test_each_key_is_new_once():
    random = np.random.default_rng(0)
    known, seen = KeySet(), set()
    for size in random.integers(0, 300, 100):
        keys = random.integers(0, 5000, size)
        assert sorted(keys[known.add(keys)].tolist()) == sorted(set(keys.tolist()) - seen)
        seen.update(keys.tolist())
        assert len(known) == len(seen)


def test_locating_keys_beyond_both_ends():
    places, is_listed = locate(np.array([3, 5, 9]), np.array([9, 1, 4, 3, 12]))
    assert is_listed.tolist() == [True, False, False, True, False]
    assert places[is_listed].tolist() == [2, 0]
