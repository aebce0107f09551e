"""The source and options of a kernel's CUDA build: one statement for CuPy, `doctor` and the tests."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from gpupricer.backends.catalogue import KERNELS
from gpupricer.backends.kernel import Variant

BLOCK_THREADS = 128


class Build(NamedTuple):
    variant: Variant
    group: int

    @property
    def code(self) -> str:
        return self.variant.source.text("cuda")

    @property
    def block_threads(self) -> int:
        return max(BLOCK_THREADS, self.group)

    @property
    def options(self) -> tuple[str, ...]:
        defines = self.variant.defines(GROUP=self.group, BLOCK_THREADS=self.block_threads)
        return (
            "--std=c++17",
            "--prec-sqrt=false",
            *defines,
        )  # a float32 root in one instruction, to the last bit but one

    def __str__(self) -> str:
        return f"{self.variant} GROUP={self.group}" if self.group > 1 else str(self.variant)


def all_builds() -> Iterator[Build]:
    for kernel in KERNELS:
        for variant in kernel.variants():
            yield from (Build(variant, group) for group in kernel.groups)
