"""Print the comparisons in Markdown, and exit with status 1 unless every claim is shown to hold."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import mpsfilter as mf
from validation.comparison import ideal, lossy, several, states, unknown
from validation.comparison.cases import FULL, QUICK

TABLES = {
    table.__name__: table
    for table in (
        ideal.perfect,
        ideal.bare,
        lossy.detectors,
        lossy.absorber,
        lossy.random,
        several.costs,
        states.noisy,
        unknown.studies,
    )
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.comparison", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(TABLES)}")
    parser.add_argument("--quick", action="store_true", help="use fewer models and smaller samples")
    options = parser.parse_args(arguments)
    if strange := set(options.names) - set(TABLES):
        parser.error(f"there is no table called {', '.join(sorted(strange))}")
    warnings.simplefilter("ignore", mf.StepWarning)  # the stepped models are what is compared
    size = QUICK if options.quick else FULL
    failed = [name for name in options.names or TABLES if not TABLES[name](size)]
    print(f"Not shown to hold: {', '.join(failed)}." if failed else "Every claim holds.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
