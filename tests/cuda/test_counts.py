"""What a book asks of a GPU grows with its kinds of trade, and not with its trades or its underlyings."""

from types import SimpleNamespace

import pytest

import gpupricer as gp
from gpupricer import backends
from gpupricer.cli import sample_desk


@pytest.mark.parametrize(("job", "most"), [(gp.price_book, 60), (gp.risk_book, 240)])
@pytest.mark.parametrize("kinds", [sample_desk.ON_GRIDS, sample_desk.ON_PATHS], ids=["grids", "paths"])
def test_a_desk_takes_few_launches_and_has_the_cpus_numbers(job, most, kinds, quick_cupy, tmp_path):
    quick_cupy.free = quick_cupy.capacity = 1 << 33
    settings = {"method": gp.MonteCarlo(256)} if kinds == sample_desk.ON_PATHS else {"tol": 1e-4}
    files = sample_desk.write(tmp_path, 150, 8, kinds)[1]
    ours, theirs = (job(**files, **settings, backend=name) for name in ("cuda", "native"))
    assert len(quick_cupy.launches) <= most
    for name in ("price",) if job is gp.price_book else ("value", "cash_delta", "gamma", "vega_1y", "rho", "theta"):
        assert ours[name].to_list() == pytest.approx(theirs[name].to_list(), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(("registers", "threads", "blocks"), [(96, 128, 5), (104, 128, 4), (100, 96, 5), (40, 256, 6)])
def test_registers_are_divided_among_a_multiprocessors_quarters(registers, threads, blocks, quick_cupy, monkeypatch):
    backend = backends.get("cuda")
    facts = {"MaxRegistersPerMultiprocessor": 65536, "MaxThreadsPerMultiProcessor": 1536, "MultiProcessorCount": 1}
    monkeypatch.setattr(backend, "_fact", (facts | {"MaxBlocksPerMultiprocessor": 24}).get)
    monkeypatch.setattr(type(backend), "shared_bytes", 99 << 10)
    assert backend._resident_blocks(SimpleNamespace(num_regs=registers), threads, 0) == blocks
