"""The kernels' forms in plain NumPy and SciPy."""

from __future__ import annotations

from importlib import import_module

import numpy as np

from gpupricer.backends.kernel import HostMemory, Launch
from gpupricer.backends.threads import run_slices


class NumpyBackend(HostMemory):
    """A form is a module with `run(first, last, **arguments)`, which also takes the variant's options in
    lower case, and `items_at_once(launch)`, which bounds the size of its temporary arrays."""

    name = "numpy"

    def describe(self) -> str:
        return f"NumPy {np.__version__}"

    def run(self, launch: Launch) -> None:
        form = import_module(f".numpy_forms.{launch.variant.kernel.name}", launch.variant.kernel.package)
        names = (parameter.name for parameter in launch.variant.parameters)
        arguments = dict(zip(names, launch.checked_arguments(), strict=True))
        arguments |= {name.lower(): value for name, value in launch.variant.options.items()}

        def work(first: int, last: int) -> None:
            with np.errstate(all="ignore"):  # like the kernels, these compute both sides of a select
                form.run(first, last, **arguments)

        size = max(min(int(form.items_at_once(launch)), launch.items), 1)
        run_slices(launch, work, size, size)
