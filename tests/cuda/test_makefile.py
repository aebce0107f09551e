"""`make` installs the extras that match the driver and the card."""

import re
import subprocess
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("banner", "cards", "extras"),
    [
        ("| NVIDIA-SMI 580.65  Driver Version: 580.65  CUDA Version: 13.0 |", "8.9", {"cuda13", "compile"}),
        ("| NVIDIA-SMI 610.43  KMD Version: 610.43  CUDA UMD Version: 13.3 |", "12.0", {"cuda13", "compile"}),
        ("| NVIDIA-SMI 550.54  Driver Version: 550.54  CUDA Version: 12.4 |", "8.6", {"cuda12", "compile12"}),
        ("| NVIDIA-SMI 580.65  Driver Version: 580.65  CUDA Version: 13.0 |", "7.0", {"cuda12", "compile12"}),
        ("| NVIDIA-SMI 580.65  Driver Version: 580.65  CUDA Version: 13.0 |", "8.9\n6.1", {"cuda12", "compile12"}),
        ("| NVIDIA-SMI 520.61  Driver Version: 520.61  CUDA Version: 11.8 |", "8.6", {"compile"}),
        ("a banner of some later day", "13.0", {"compile"}),
        ("", "", {"compile"}),
    ],
)
def test_the_extras_suit_the_machine_and_an_unused_card_gets_a_warning(banner, cards, extras, tmp_path):
    smi = tmp_path / "nvidia-smi"
    smi.write_text(f"#!/bin/sh\nif [ $# = 0 ]; then echo '{banner}'; else echo '{cards}'; fi\n")
    smi.chmod(0o755)
    command = ["make", "--dry-run", "--always-make", "test", f"SMI={smi}"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True)
    (installed,) = re.findall(r"-e '\.\[(.*)\]'", done.stdout)
    assert set(installed.split(",")) == {"dev", "plot", "cluster", *extras}
    assert ("it is not used" in done.stderr) == bool(cards and extras == {"compile"})
