"""The table and the three figures of Cole and Vanderbilt's paper.

    python examples/paper.py [--quick] [FOLDER]

The paper's meshes take a few minutes; --quick takes coarser ones.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

import w90conn
from w90conn.plots import STYLE

# The Kramers pair serves away from β = π. Near it the pair must break time reversal; the
# paper prints B↑ − B↓ for the second orbital, which is singular.
KRAMERS = w90conn.Trial.constant(np.array([[1, 0, -1, 0], [0, 1, 0, -1]]).T / np.sqrt(2))
BROKEN = w90conn.Trial.constant(np.array([[1, -1, 0, 0], [0, 0, 1, 1]]).T / np.sqrt(2))
WINDOW = 0.2 * np.pi
CHAIN = {"trial": "wannier:1", "occupied": 1}


def ssh_table() -> None:
    print("SSH chain: distance of the Berry phase from π")
    print("points  single point  Wilson loop")
    for n in (10, 20, 50, 100):
        result = w90conn.compute_polarization(w90conn.ssh(), mesh=(n, 1, 1), **CHAIN)
        single, loop = (
            abs(result.berry_phases[0] - np.pi),
            abs(result.berry_phases_wilson[0] - np.pi),
        )
        print(f"{n:6d}{round(single, 12):14.3e}{round(loop, 12):13.3e}")


def ssh_connection() -> Figure:
    figure = Figure()
    axes = figure.subplots()
    for n, method in (
        (10, "finite-difference"),
        (20, "finite-difference"),
        (50, "finite-difference"),
        (400, "exact"),
    ):
        result = w90conn.compute_connection(w90conn.ssh(), mesh=(n, 1, 1), method=method, **CHAIN)
        k, values = result.kpoints[:, 0], result.connection[:, 0, 0, 0].real
        if method == "exact":
            axes.plot(k, values, "k", label="single point", zorder=1)
        else:
            axes.plot(k + 0.5 / n, values, ".--", lw=0.7, label=f"links, $N_k$ = {n}")
    axes.set(xlabel="$k$ (reduced)", ylabel=r"$\tilde{A}$ (lattice constants)")
    axes.legend()
    return figure


def both_thetas(beta: float, mesh: int) -> list[float]:
    options = {
        "trial": BROKEN if abs(beta - np.pi) < WINDOW else KRAMERS,
        "mesh": mesh,
        "occupied": 2,
    }
    model = w90conn.fu_kane_mele(beta)
    return [
        w90conn.compute_theta(model, method=m, **options).theta
        for m in ("exact", "finite-difference")
    ]


def cycle(mesh: int, n_steps: int) -> Figure:
    s = np.linspace(0, 2 * np.pi, 4 * n_steps + 1)
    betas = s + 0.7 * np.sin(s)  # crowded at π, where θ changes fastest
    pump = w90conn.compute_pump(w90conn.fu_kane_mele, betas, occupied=2, mesh=mesh)
    exact, rough = np.unwrap([both_thetas(beta, mesh) for beta in betas[::4]], axis=0).T
    print(f"\nFu–Kane–Mele cycle on {mesh}³: C2 = {pump.second_chern:.3f}")
    for name, theta in (("single point", exact), ("finite differences", rough)):
        print(
            f"{name}: at most {np.abs(theta - pump.theta_change[::4]).max():.3f} rad from the "
            "four-curvature"
        )

    figure = Figure()
    axes = figure.subplots()
    axes.plot(betas / np.pi, pump.theta_change / np.pi, "k--", label="four-curvature")
    axes.plot(betas[::4] / np.pi, exact / np.pi, "o", label="single point")
    axes.plot(betas[::4] / np.pi, rough / np.pi, "x", label="finite differences")
    for side in (-1, 1):
        axes.axvline(1 + side * WINDOW / np.pi, color="C2", ls=":")
    axes.set(xlabel=r"$\beta/\pi$", ylabel=r"$\theta/\pi$")
    axes.legend(loc="upper left")
    return figure


def convergence(meshes: list[int]) -> Figure:
    errors = np.abs(np.array([both_thetas(np.pi, n) for n in meshes]) - np.pi)
    print("\n|θ − π| at β = π\n  mesh  single point  finite differences")
    for n, (exact, rough) in zip(meshes, errors, strict=True):
        print(f"{n:6d}{exact:14.3e}{rough:20.3e}")
    figure = Figure()
    axes = figure.subplots()
    axes.semilogy(meshes, errors, "o-", label=["single point", "finite differences"])
    axes.set(xlabel="mesh divisions $N_k$", ylabel=r"$|\theta - \pi|$ (rad)")
    axes.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path, default=Path("paper_figures"))
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    ssh_table()
    with matplotlib.style.context(STYLE):
        figures = {
            "ssh_connection": ssh_connection(),
            "theta_cycle": cycle(30, 8) if arguments.quick else cycle(50, 24),
            "convergence": convergence(
                [10, 20, 30] if arguments.quick else [10, 20, 30, 40, 50, 60]
            ),
        }
        for name, figure in figures.items():
            figure.savefig(arguments.folder / f"{name}.png")
    print(f"\nfigures written to {arguments.folder}")


if __name__ == "__main__":
    main()
