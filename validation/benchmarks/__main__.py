"""Print the table of benchmarks, in Markdown. Run it on an idle machine."""

import argparse
import platform
import warnings
from importlib import metadata
from pathlib import Path

import mpsfilter as mf
from mpsfilter.runtime.limits import as_threads
from validation.benchmarks import (
    bracket,
    laboratory,
    likelihood,
    mps,
    pulses,
    scale,
    simulation,
    speed,
    spins,
)
from validation.benchmarks.machine import limits

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in [
        limits,
        *(simulation.simulate, simulation.cavity, simulation.one_trajectory, simulation.lookahead),
        *(
            likelihood.lossy_cavity,
            likelihood.long_record,
            likelihood.spin,
            likelihood.record_length,
        ),
        *(
            speed.study,
            speed.online,
            speed.information,
            speed.mps,
            speed.importing,
        ),
        *(scale.trajectories, scale.length, scale.interrupt, scale.compiling),
        *(bracket.bracket, bracket.tnqmetro),
        *(mps.mps_fits, mps.mps_length),
        *(spins.spin_chain, spins.spin_chain_growth),
        *(laboratory.likelihoods, laboratory.fits, laboratory.large_records),
        *(laboratory.large_currents, laboratory.large_clicks),
        *(pulses.pulse, pulses.lifetime),
    ]
}


def machine() -> str:
    """Describe the hardware and the versions."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    packages = ("numpy", "scipy", "numba", "quimb", "dynamiqs", "jax", "tnqmetro")
    versions = ", ".join(f"{name} {installed[name]}" for name in packages if name in installed)
    processor = names[0] if names else platform.machine()
    return f"{processor}, {as_threads(None)} cores; Python {platform.python_version()}, {versions}."


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(BENCHMARKS)}")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark called {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", mf.StepWarning)  # the stepped models are what is timed
    print(machine(), end="\n\n")
    print("| job | mpsfilter | beside | result |\n|---|---|---|---|")
    for name in names:
        for row in BENCHMARKS[name]():
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
