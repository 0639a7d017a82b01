"""Run the command line as ``python -m mpsfilter``."""

from mpsfilter.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
