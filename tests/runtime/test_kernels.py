"""The call of a compiled kernel: what it refuses, what it copies, and that it releases the GIL."""

import sys
import threading
from importlib import import_module

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from processes import needs_library
from scipy.special import ndtri

from esndist.gaussian.density import _half_line_rows, _quantile_rows
from esndist.runtime import library
from esndist.runtime.kernels import KERNELS
from kernel_build.sources import kernel_files, module_name

for path in kernel_files():
    import_module(module_name(path))


def unaligned(array):
    memory = np.empty(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    memory[...] = array
    return memory


def read_only(array):
    view = array.view()
    view.flags.writeable = False
    return view


def strided(array):
    return np.repeat(array, 2, axis=-1)[..., ::2]


def wrong_values(argument, right):
    if not argument.axes:
        return [np.zeros(2), *{"float64": ["1", None], "int64": [1.5, 2**70], "boolean": []}[argument.dtype]]
    others = {"float64", "float32", "int64", "uint64", "int32", "bool", "complex64", "object", "M8[s]"}
    wrong = [right.astype(kind) for kind in sorted(others - {argument.dtype})]
    wrong += [right.astype(right.dtype.newbyteorder()), right[None], right[0], right.tolist(), None]
    if argument.writable:
        wrong += [strided(right), right[::-1], unaligned(right), read_only(right), *[right.T] * (argument.axes > 1)]
    return wrong


@needs_library
@pytest.mark.parametrize("name", sorted(KERNELS))
def test_every_wrong_argument_is_refused_by_name(name):
    arguments, call = KERNELS[name].arguments, library.load(name, library.instruction_set())
    right = {key: np.zeros([2] * kind.axes, kind.dtype) if kind.axes else 0 for key, kind in arguments.items()}
    references = [sys.getrefcount(right[key]) for key, kind in arguments.items() if kind.axes]
    for key, argument in arguments.items():
        for value in wrong_values(argument, right[key]):
            with pytest.raises(TypeError, match=f"{name}: {key} must be"):
                call(*(right | {key: value}).values())
    for count in len(right) - 1, len(right) + 1:
        with pytest.raises(TypeError, match=f"takes {len(right)} arguments"):
            call(*[0] * count)
    value = None
    assert [sys.getrefcount(right[key]) for key, kind in arguments.items() if kind.axes] == references


@given(st.integers(0, 40), st.sampled_from([strided, unaligned, read_only, np.asfortranarray]), st.integers(0, 99))
def test_the_layout_of_an_input_does_not_matter(count, layout, seed):
    problems = np.random.default_rng(seed).uniform(0.5, 2, (4, count))
    expected, found, given = np.empty((3, count)), np.empty((3, count)), layout(problems)
    _half_line_rows(problems, expected)
    references = sys.getrefcount(given), sys.getrefcount(found)
    _half_line_rows(given, found)
    assert (sys.getrefcount(given), sys.getrefcount(found)) == references
    assert_array_equal(found, expected)


def test_another_thread_runs_while_a_kernel_does():
    """With the GIL held, this thread could never see the first entry written and the last one not."""
    tails, seen_half_done = np.full(4_000_000, 0.1), False
    for _ in range(200):
        out = np.zeros_like(tails)
        worker = threading.Thread(target=_quantile_rows, args=(tails, out))
        worker.start()
        while worker.is_alive():
            first, last = out[[0, -1]]
            seen_half_done |= bool(first and not last)
        assert_allclose(out[[0, -1]], -ndtri(0.1), rtol=1e-14)
        if seen_half_done:
            break
    assert seen_half_done
