"""Compute θ from the folder of a Wannier90 run, and draw its bands."""

from pathlib import Path

import w90conn

folder = Path(__file__).parent / "afm_plus"  # put the folder of your own run here
result = w90conn.compute_theta(folder)

print(f"{result.n_occupied} of {result.n_wann} bands are occupied")
print(f"the least direct gap is {result.min_direct_gap:.3f} eV")
print(f"θ = {result.theta:.5f} ± {result.theta_error:.5f} rad from the integral")
print(f"the Wannier model adds an error of about {result.theta_model_error:.5f} rad")

figures = w90conn.plot_result(result)
figures["bands"].savefig("first_theta.png", dpi=200)
