"""Execute the notebooks and store their outputs, or with --quick only check that they run."""

import os
import shutil
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent.parent / "tutorials"
BAR = "application/vnd.jupyter.widget-view+json"  # A progress bar means nothing once stored.

if __name__ == "__main__":
    quick = "--quick" in sys.argv
    os.environ["RNAMF_QUICK"] = "1" if quick else ""
    chosen = [FOLDER / name for name in sys.argv[1:] if name != "--quick"]
    for path in chosen or sorted(FOLDER.glob("*.ipynb")):
        notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
        if (program := notebook.metadata.get("needs_program")) and not shutil.which(program):
            print(f"{path.name}: skipped, as {program} is not installed", flush=True)
            continue
        options = {"resources": {"metadata": {"path": FOLDER}}, "record_timing": False}
        NotebookClient(notebook, timeout=900, coalesce_streams=True, **options).execute()
        if not quick:
            for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
                cell.outputs = [each for each in cell.outputs if BAR not in each.get("data", ())]
            notebook.metadata.pop("widgets", None)
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
