"""Run the guides' Python, and keep the pictures that they show: python docs/draw_pictures.py"""

import re
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import matplotlib


def main() -> None:
    matplotlib.use("Agg")
    matplotlib.rcParams["savefig.dpi"] = 90
    for page in sorted(Path(__file__).resolve().parent.glob("guides/*.md")):
        if sys.argv[1:] and page.stem not in sys.argv[1:]:
            continue
        text, names = page.read_text(), {"__name__": "__main__"}
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            for code in re.findall(r"^```python\n(.*?)^```$", text, re.MULTILINE | re.DOTALL):
                exec(compile(code, str(page), "exec"), names)
            for picture in re.findall(r"\]\(([\w-]+\.png)\)", text):
                shutil.copy(picture, page.parent)


if __name__ == "__main__":
    main()
