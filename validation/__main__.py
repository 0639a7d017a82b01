"""Run every check, print a table, and exit with status 1 if any fails."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import mpsfilter as mf
from validation.checks import (
    bracket,
    delays,
    departures,
    filters,
    fits,
    information,
    laboratory,
    misfits,
    pulses,
    solvers,
    spins,
    states,
)
from validation.report import Group, run

GROUPS: dict[str, Group] = {
    "One measurement, four implementations": filters.agreement,
    "The horizon": filters.horizon,
    "The filter without an absorber": filters.without_absorber,
    "The QFI, five ways": states.five_ways,
    "Short and long chains": states.lengths,
    "Ground states from DMRG": states.ising,
    "The QFI of a lossy output": bracket.lengths,
    "Its rate": bracket.rates,
    "Noisy GHZ states": bracket.noisy_ghz,
    "Random chains of spins": spins.random_chains,
    "Driven chains of up to 40 spins": spins.driven_chains,
    "The measurement attains the QFI": information.optimality,
    "The bounded-loss proposition": information.bounded_loss,
    "The sampling lemma": information.sampling_lemma,
    "The filter for a pulse": pulses.filter_of_a_pulse,
    "A controller that takes time": delays.delays,
    "The information in clicks": laboratory.counting_rates,
    "A detuning from 48 clicks": laboratory.detuning_from_48_clicks,
    "Currents in wide bins": laboratory.bin_widths,
    "Currents from dynamiqs": laboratory.dynamiqs_currents,
    "Records of a pulse from QuTiP": solvers.records_of_qutip,
    "Records of a pulse from dynamiqs": solvers.records_of_dynamiqs,
    "Errors of a pooled fit": fits.coverage,
    "Its check of the model": fits.power,
    "False alarms of that check, and its power": misfits.alarms,
    "The flags of well-posed fits": misfits.flags,
    "Its search among many peaks": fits.many_peaks,
    "The paper as printed": departures.misprints,
    "The absorber's completion": departures.completion,
    "Chaos": departures.chaos,
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer and smaller cases")
    warnings.simplefilter("ignore", mf.StepWarning)  # the stepped models are what is compared
    return run(GROUPS, quick=parser.parse_args(arguments).quick)


if __name__ == "__main__":
    sys.exit(main())
