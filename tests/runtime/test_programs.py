import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import mgarchjax as mg
from mgarchjax.estimation import filter_outputs
from mgarchjax.estimation.search import search_chains
from mgarchjax.runtime import cache
from mgarchjax.runtime.fusion import one_kernel
from mgarchjax.runtime.programs import Program

SERIES = mg.datasets.load("eustocks")["DAX"].iloc[:1000]


def awkward(_, rows, unused, empty):
    """Inputs that XLA finds dead, and a library call between two loops."""

    def compute():
        total = lax.scan(lambda s, row: (0.5 * s + row, None), unused * 0, rows)[0]
        later = lax.scan(lambda s, row: (s + row, None), empty.sum(), jnp.sort(rows) * total)[0]
        return later, rows

    return one_kernel(compute)


def test_fusing_changes_no_result():
    rows = np.array([3, 1, 2])
    later, same = Program(awkward)(None, rows, np.array(7.0), np.zeros(0))
    assert later == 6 * (0.25 * 3 + 0.5 * 1 + 2)
    np.testing.assert_array_equal(same, rows)


def test_the_whole_search_is_one_kernel_and_equals_the_plain_compilation(monkeypatch):
    fused = mg.fit(mg.GARCH(), SERIES)
    texts = [
        each.as_text()
        for key, each in search_chains._compiled.items()
        if key[0].model == mg.GARCH()
    ]
    entries = [text[text.index("\nENTRY") :] for text in texts if text]
    assert any("xla_cpu_small_call" in entry and " while(" not in entry for entry in entries)
    monkeypatch.setenv("MGARCHJAX_FUSE", "0")
    monkeypatch.setattr(search_chains, "_compiled", type(search_chains._compiled)())
    plain = mg.fit(mg.GARCH(), SERIES)
    assert plain.loglik == pytest.approx(fused.loglik, abs=1e-9)
    # The two round differently, so they stop at different points within the search's tolerance.
    np.testing.assert_allclose(plain.params, fused.params, atol=1e-6)


def test_a_kept_program_is_not_traced_again_and_a_damaged_one_is_replaced(tmp_path, monkeypatch):
    fit = mg.fit(mg.GARCH(), SERIES)
    monkeypatch.setattr(cache, "_folder", tmp_path)
    static, unseen = (filter_outputs.persistence, fit.model), itertools.count(time.time())

    def as_a_new_process(may_trace):
        program = Program(filter_outputs._evaluate.function)
        if may_trace:
            # A constant that JAX's own cache has not seen.
            lowered = jax.jit(lambda *args: (program.function(static, *args), next(unseen))).lower
            program._lower = lambda static, args, fuse: lowered(*args)
        if not may_trace:
            program._lower = lambda *args, **options: pytest.fail("traced again")
        return program(static, fit.params.to_numpy(), fit._sample)[0]

    expected = fit.params["alpha1[DAX]"] + fit.params["beta1[DAX]"]
    assert as_a_new_process(may_trace=True) == pytest.approx(expected)
    assert as_a_new_process(may_trace=False) == pytest.approx(expected)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    assert as_a_new_process(may_trace=True) == pytest.approx(expected)
    assert as_a_new_process(may_trace=False) == pytest.approx(expected)


def test_a_users_code_is_never_keyed_by_its_name(tmp_path, monkeypatch):
    class Mine(mg.GARCH):
        pass

    monkeypatch.setattr(cache, "_folder", tmp_path)
    assert cache.file_for(mg.DCC(margins=Mine())) is None
    assert cache.file_for(mg.DCC()) != cache.file_for(mg.DCC(margins=mg.GARCH(o=1)))


def test_an_unwritable_cache_is_a_warning(tmp_path):
    (tmp_path / "file").touch()
    before = jax.config.jax_compilation_cache_dir
    with pytest.warns(mg.MGARCHWarning, match="will not be kept"):
        assert mg.enable_compilation_cache(tmp_path / "file" / "cache") is None
    assert jax.config.jax_compilation_cache_dir == before
