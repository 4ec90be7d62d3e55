"""Runs notebooks at full size, stores their outputs in them, and saves each one's last picture.

python docs/tools/gallery.py notebooks/*.ipynb
"""

import base64
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

PICTURES = Path(__file__).parents[1] / "gallery"


def run(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, record_timing=False).execute(cwd=path.parent)
    outputs = []
    for cell in notebook.cells:
        if cell.cell_type == "code":  # warnings name the machine's own paths
            cell.outputs = [own for own in cell.outputs if own.get("name") != "stderr"]
            outputs += cell.outputs
    print("".join(own.get("text", "") for own in outputs))
    *_, picture = (own.data["image/png"] for own in outputs if "image/png" in own.get("data", {}))
    PICTURES.mkdir(exist_ok=True)
    (PICTURES / f"{path.stem}.png").write_bytes(base64.b64decode(picture))
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        run(Path(name))
