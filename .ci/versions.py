"""Print the versions at the two ends of what w90conn supports.

python3 .ci/versions.py lowest           # pip's constraints, from the minimums in pyproject.toml
python3 .ci/versions.py newest-python    # the newest interpreter on PATH or in pyenv
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path


def lowest() -> str:
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["mpi"]
    if unbounded := [x for x in wanted if not re.fullmatch(r"[\w-]+>=[\d.]+", x)]:
        sys.exit(f"pyproject.toml gives no plain lowest version in {unbounded}")
    return "\n".join(x.replace(">=", "==") for x in wanted)


def newest_python() -> str:
    folders = [Path(x) for x in os.get_exec_path()]
    if shutil.which("pyenv"):
        root = subprocess.check_output(["pyenv", "root"], text=True).strip()
        folders += Path(root).glob("versions/*/bin")
    found = {sys.version_info[:3]: sys.executable}
    question = "import sys; v = sys.version_info; v[3] == 'final' and print(*v[:3])"
    for path in (x for folder in folders for x in folder.glob("python3.*")):
        name = re.fullmatch(r"python3\.(\d+)", path.name)
        if name and int(name[1]) > sys.version_info.minor and path.exists():
            # A shim of pyenv for a version that is not active prints nothing.
            answer = subprocess.run([path, "-c", question], capture_output=True, text=True).stdout
            found.setdefault(tuple(map(int, answer.split())), str(path))
    if len(found.keys() - {()}) == 1:
        print("WARNING: there is no Python newer than python3, so none is tested", file=sys.stderr)
    print("the newest Python is", ".".join(map(str, max(found))), file=sys.stderr)
    return found[max(found)]


if __name__ == "__main__":
    print({"lowest": lowest, "newest-python": newest_python}[sys.argv[1]]())
