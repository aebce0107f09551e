"""The real `__global__` functions, driven by the real backend."""

import pytest

from gpupricer.backends.numpy_backend import NumpyBackend
from gpupricer.engines.catalogue import KERNELS
from gpupricer.valuation import dispatch
from tests.cuda.shim.kernels import DeviceFault
from tests.workloads import WORKLOADS, assert_matches_numpy, run_workload


@pytest.mark.parametrize("name", WORKLOADS)
def test_kernels_equal_numpy(name, cupy, monkeypatch):
    monkeypatch.setattr(dispatch, "FEW_TRADES", 0)
    assert_matches_numpy(name, "cuda", monkeypatch)
    assert any(function.launches for function in cupy.functions)


@pytest.mark.parametrize("name", [name for name in WORKLOADS if name.startswith(("tree", "pde-american"))])
def test_grids_too_wide_for_registers_equal_numpy(name, cupy, in_memory, monkeypatch):
    assert_matches_numpy(name, "cuda", monkeypatch)
    assert all("-DNODES=0" in function.options for function in cupy.functions)


def test_the_workloads_reach_every_variant(monkeypatch):
    """So a kernel that joins the catalogue must join them too."""
    reached, run = set(), NumpyBackend.run
    monkeypatch.setattr(NumpyBackend, "run", lambda self, launch: (reached.add(launch.variant), run(self, launch)))
    for name in WORKLOADS:
        run_workload(name, "numpy", monkeypatch)
    assert reached >= {variant for kernel in KERNELS for variant in kernel.variants()}


PLANTED = {
    "warp barrier": ("tree-float64", "group_sync();\n    if (GROUP > 1) spare", "if (GROUP > 1) spare", "race"),
    "block barrier": ("adi-float64", "return line[i]; });\n    group_sync();", "return line[i]; });", "race"),
    "barrier in a branch": ("tree-float64", "= later[known.high];", "= later[known.high];\ngroup_sync();", "deadlock"),
    "index": ("closed_form-plain", "return index < last;", "return index <= last;", "heap-buffer-overflow"),
    "overflow": ("paths-exact-float64", "int step = from.step,", "int step = 2147483647,", "signed integer overflow"),
}


@pytest.mark.parametrize(("name", "old", "new", "report"), PLANTED.values(), ids=PLANTED)
def test_a_planted_fault_is_caught(name, old, new, report, cupy, in_memory, monkeypatch):
    cupy.edit = lambda code: code.replace(old, new)
    with pytest.raises(DeviceFault, match=report):
        assert_matches_numpy(name, "cuda", monkeypatch)


def test_swapped_arguments_of_one_type_are_caught(cupy, monkeypatch):
    cupy.edit = lambda code: code.replace(
        "const real* spot, const real* strike", "const real* strike, const real* spot"
    )
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_matches_numpy("closed_form-plain", "cuda", monkeypatch)


def test_swapped_arguments_of_two_types_are_caught(cupy, monkeypatch):
    cupy.edit = lambda code: code.replace(
        "int branches, real reach, int exercise", "real reach, int branches, int exercise"
    )
    with pytest.raises(TypeError, match="takes a scalar f8"):
        assert_matches_numpy("tree-float64", "cuda", monkeypatch)
