"""Run the speed benchmarks, and write their tables and figures into the docs.

`python run_all.py NAME ...` runs only the commands that hold one of these words.
A page marks a table's place with `<!-- script arguments -->` and `<!-- end -->`.
"""

import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
PLACE = re.compile(r"^<!-- (\w+\.py[^>]*) -->\n.*?^<!-- end -->", re.MULTILINE | re.DOTALL)


def filled(command, output):
    is_markdown = "| --- |" in output
    body = output.strip() if is_markdown else f"```text\n{output.strip()}\n```"
    return f"<!-- {command} -->\n{body}\n<!-- end -->"


def main(chosen):
    for page in sorted((HERE.parent / "docs").glob("*.md")):
        for place in PLACE.finditer(page.read_text()):
            script, *arguments = place[1].split()
            if chosen and not any(name in place[1] for name in chosen):
                continue
            print(f"Running {place[1]}", file=sys.stderr)
            command = [sys.executable, HERE / script, *arguments]
            output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
            page.write_text(page.read_text().replace(place[0], filled(place[1], output)))
    subprocess.run([sys.executable, HERE / "figures.py"], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
