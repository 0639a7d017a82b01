"""Execute the notebooks, and exit with status 1 if any fails."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(path: Path, write: bool) -> str | None:
    """Run one notebook in an empty folder. Return what went wrong, if anything did."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
    try:
        with tempfile.TemporaryDirectory() as folder:
            client.execute(cwd=folder)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return str(error)
    if write:
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        if noise := [output.text for output in outputs if output.get("name") == "stderr"]:
            return "Not written, because of a warning or a progress bar:\n" + "".join(noise)
        notebook.metadata = nbformat.from_dict(METADATA)
        nbformat.write(notebook, path)
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all in this folder")
    parser.add_argument("--write", action="store_true", help="store the outputs in the notebooks")
    options = parser.parse_args()
    paths = options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    for path in paths:
        if not path.is_file():
            parser.error(f"no such notebook: {path}")
    failed = False
    for path in paths:
        start = time.perf_counter()
        fault = execute(path, options.write)
        verdict = "ok" if fault is None else "FAILED"
        print(f"{path.name}: {verdict} ({time.perf_counter() - start:.0f} s)", flush=True)
        if fault is not None:
            failed = True
            print(fault, file=sys.stderr)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
