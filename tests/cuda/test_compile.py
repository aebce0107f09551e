"""NVRTC builds every variant, with the source and the options that CuPy will get."""

import re

import numpy as np
import pytest

from gpupricer.backends import nvrtc
from gpupricer.backends.cuda_build import Build
from gpupricer.backends.kernel import FLOAT32
from gpupricer.engines.analytic.kernels import CLOSED_FORM
from gpupricer.engines.catalogue import all_builds
from gpupricer.engines.lattice.kernels import TREE

OLDEST, NEWEST = "sm_75", "sm_120" if "sm_120" in nvrtc.architectures() else "sm_90"
PTX_TYPES = {"i": "u", "u": "u", "f": "f"}
# A warp's sum in double precision widens a term, exchanges partial sums and adds them.
SUMMING = {"cvt.ftz.f64.f32", "add.f64", "mov.b64", "st.global.f64"}


def double_instructions(ptx):
    return set(re.findall(r"^\s*(?:@!?%\w+\s+)?([a-z][\w.]*\.f64[\w.]*)\s", ptx, re.MULTILINE))


def parameter_types(build):
    work = ["u64"] * 4
    own = (
        "u64" if p.is_array else f"{PTX_TYPES[p.dtype.kind]}{8 * p.dtype.itemsize}" for p in build.variant.parameters
    )
    return [*work, *own]


def edited(build, old, new):
    assert old in build.code
    return type("Edited", (Build,), {"code": build.code.replace(old, new)})(*build)


BUILDS = list(all_builds())
ONE_OF_EACH = {
    build.variant.kernel.name: build for build in sorted(BUILDS, key=lambda b: b.variant.dtype == FLOAT32)
}.values()


@pytest.mark.parametrize(
    ("build", "architecture"), [*((b, OLDEST) for b in BUILDS), *((b, NEWEST) for b in ONE_OF_EACH)], ids=str
)
def test_build_stays_in_registers_and_takes_the_arguments_that_python_sends(build, architecture):
    report = nvrtc.compile_build(build, architecture)
    assert report.failure is None
    assert report.registers > 0
    assert (report.spilled_bytes, report.stack_bytes) == (0, 0)
    (signature,) = re.findall(rf"\.entry {build.variant.kernel.name}\((.*?)\)", report.ptx, re.DOTALL)
    assert re.findall(r"\.param \.(\w+)", signature) == parameter_types(build)

    if build.variant.dtype == FLOAT32:
        assert double_instructions(report.ptx) <= (SUMMING if build.variant.kernel.warp else set())
        # Each addition is one level of a shuffle reduction, which moves its two halves.
        assert 2 * report.ptx.count("add.f64") == report.ptx.count("shfl.sync.bfly")


def test_a_stray_double_is_seen():
    build = edited(Build(TREE.variant(np.dtype("float32")), 32), "real(0.5) * vol;", "0.3 * vol;")
    assert double_instructions(nvrtc.compile_build(build, OLDEST).ptx) - SUMMING


def test_a_spill_is_a_failure():
    build = edited(Build(CLOSED_FORM.variant(BARRIERS=2), 1), "(BLOCK_THREADS, 1)", "(1024, 1)")
    assert "spill" in nvrtc.compile_build(build, OLDEST).failure


def test_a_compile_error_is_a_failure():
    build = edited(Build(CLOSED_FORM.variant(BARRIERS=0), 1), "sqrt(t)", "root(t)")
    assert '"root" is undefined' in nvrtc.compile_build(build, OLDEST).failure
