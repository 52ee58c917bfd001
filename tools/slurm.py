"""Run w90conn under a real Slurm, in each way that people start it, and judge how it ends.

    python tools/slurm.py [--library NAME=LIBMPI ...]

Run it where ``srun`` and ``sbatch`` work and two tasks fit on one node, in a folder that the node
sees. ``LIBMPI`` is what mpi4py loads, as in its variable MPI4PY_LIBMPI; by default they are the
system's Open MPI and the MPICH of this environment. Each situation must end in the right θ, or in
one line of ours and a status other than 0. Exits with status 1 if one does not.
"""

from __future__ import annotations

import argparse
import os
import pty
import re
import select
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
LIBRARIES = ["Open MPI=libmpi.so.40", f"MPICH={Path(sys.prefix, 'lib/libmpi.so.12')}"]
PLUGINS = ("none", "pmi2", "pmix")
ARGUMENTS = "fkm_half_pi -q --fresh --mesh 30"
COMMAND = f"w90conn {ARGUMENTS}"
PATIENCE = 90  # seconds
THREADS = """
import threading, w90conn
seen = set()
def note(*step):
    seen.update(x.name for x in threading.enumerate() if x.name.startswith("w90conn"))
w90conn.compute_theta("fkm_half_pi", mesh=40, progress=note)
print("threads:", max(1, len(seen)))
"""


def situations(plugin: str) -> Iterator[tuple[str, str, bool]]:
    """A name, the command, and whether it is typed in the shell of ``srun --pty``."""
    srun = f"srun -n 2 --mpi={plugin}"
    yield "srun", f"{srun} {COMMAND}", False
    yield "srun, with a command for each task", f"{srun} {each_its_own()}", False
    example = f"-N 1 --ntasks-per-node=2 {shlex.quote(str(EXAMPLES / 'job.slurm'))} {ARGUMENTS}"
    yield "examples/job.slurm", f"SLURM_MPI_TYPE={plugin} {batch(example)}", False
    yield "in the shell of srun --pty", COMMAND, True
    yield "srun from that shell", f"{srun} --overlap {COMMAND} </dev/null", True
    # The shell holds both cores, so the job starts when it ends.
    yield (
        "sbatch from that shell",
        f"sbatch -n 1 -o later.out --wrap '{COMMAND}; echo END $?'",
        True,
    )


def each_its_own() -> str:
    return f"sh -c '{COMMAND} -o task$SLURM_PROCID.h5'"


def batch(arguments: str) -> str:
    return f"sbatch --wait -Q -o job.out {arguments}; status=$?; cat job.out; (exit $status)"


def run(command: str, environment: dict[str, str]) -> str:
    """The output, which ends with END and the status."""
    line = ["timeout", str(PATIENCE), "bash", "-c", f"{command}; echo END $?"]
    return subprocess.run(
        line, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT, text=True,
    ).stdout  # fmt: skip


def run_in_shell(command: str, plugin: str, environment: dict[str, str]) -> str:
    keyboard, terminal = pty.openpty()
    line = ["srun", "-n", "2", f"--mpi={plugin}", "--pty", "bash", "--norc"]
    streams = {"stdin": terminal, "stdout": terminal, "stderr": terminal}
    with subprocess.Popen(line, env=environment, start_new_session=True, **streams) as shell:
        os.write(keyboard, f"{command} >shell.out 2>&1; echo END $? >>shell.out; exit\n".encode())
        deadline = time.monotonic() + PATIENCE
        while shell.poll() is None and time.monotonic() < deadline:
            if select.select([keyboard], [], [], 0.2)[0]:
                os.read(keyboard, 4096)
        shell.terminate()
    os.close(keyboard), os.close(terminal)
    output = Path("later.out" if command.startswith("sbatch") else "shell.out")
    while time.monotonic() < deadline and not (output.exists() and "END" in output.read_text()):
        time.sleep(0.2)
    return output.read_text() if output.exists() else ""


def verdict(output: str, n_results: int) -> str:
    # srun tells of the queue and of tasks that fail; any other foreign line is a library's abort.
    chatter = re.compile(r"srun: (error: \S+ task|job \d+ )")
    lines = [x for x in output.splitlines() if x.strip() and not chatter.match(x)]
    thetas = [float(x) for x in re.findall(r"θ = (\S+)", output)]
    if lines[-1:] == ["END 0"] and len(thetas) == n_results:
        return "θ" if all(abs(theta - 0.6628194) < 1e-3 for theta in thetas) else "WRONG"
    ours = [x for x in lines if x.startswith("w90conn: error [no-mpi]")]
    is_clear = 1 <= len(ours) <= n_results and lines == [*ours, "END 2"]
    return "our error" if is_clear else "WRONG"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--library", action="append", metavar="NAME=LIBMPI")
    wrong, path = 0, f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    libraries = [x.split("=", 1) for x in parser.parse_args().library or LIBRARIES]
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as folder:
        os.chdir(shutil.copytree(EXAMPLES / "fkm", Path(folder, "fkm")))
        for (name, library), plugin in ((x, y) for x in libraries for y in PLUGINS):
            environment = os.environ | {"MPI4PY_LIBMPI": library, "PATH": path}
            for situation, command, in_shell in situations(plugin):
                for stale in Path().glob("*.out"):
                    stale.unlink()
                if in_shell:
                    output = run_in_shell(command, plugin, environment)
                else:
                    output = run(command, environment)
                outcome = verdict(output, 1 + (each_its_own() in command))
                print(f"{name:<10}{plugin:<6}{situation:<38}{outcome}", flush=True)
                if outcome == "WRONG":
                    wrong += 1
                    print(output[-600:])
        unbound = f"srun -n 1 -c 1 --cpu-bind=none python -c {shlex.quote(THREADS)}"
        output = run(unbound, os.environ | {"PATH": path})
        print(f"a task with one core and no binding: {re.findall('threads: .*', output)}")
    return int(wrong > 0 or "threads: 1" not in output)


if __name__ == "__main__":
    sys.exit(main())
