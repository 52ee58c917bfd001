"""The public names, which :mod:`w90conn` hands out on first use."""

from w90conn.alpha import AlphaResult, compute_alpha
from w90conn.bands.compute import BandsResult, compute_bands
from w90conn.connection.compare import CompareResult, compare
from w90conn.connection.compute import ConnectionResult, compute_connection
from w90conn.errors import InputError, UndefinedError, W90ConnError
from w90conn.export import ExportResult, export_tb
from w90conn.films.compute import compute_film
from w90conn.films.result import FilmResult
from w90conn.info import InfoResult, describe, load_model
from w90conn.model.builtin import eight_site_model, fu_kane_mele, ssh
from w90conn.model.interop import (
    from_pythtb,
    from_tbmodels,
    from_wannierberri,
    to_atoms,
    to_wannierberri,
)
from w90conn.model.model import Model, Trial
from w90conn.plots import plot_result
from w90conn.polarization import PolarizationResult, compute_polarization
from w90conn.response.compute import ResponseResult, compute_response
from w90conn.results.base import Result, load_result
from w90conn.series.converge import ConvergeResult, compute_convergence
from w90conn.series.field_sweep import FieldSweepResult, compute_field_sweep
from w90conn.series.pump import PumpResult, compute_pump
from w90conn.series.sweep import SweepResult, compute_sweep
from w90conn.symmetry.compute import SymmetryResult, compute_symmetry
from w90conn.theta.compute import compute_theta
from w90conn.theta.result import ThetaResult
from w90conn.topology.compute import TopologyResult, compute_topology

__all__ = [
    "AlphaResult",
    "BandsResult",
    "CompareResult",
    "ConnectionResult",
    "ConvergeResult",
    "ExportResult",
    "FieldSweepResult",
    "FilmResult",
    "InfoResult",
    "InputError",
    "Model",
    "PolarizationResult",
    "PumpResult",
    "ResponseResult",
    "Result",
    "SweepResult",
    "SymmetryResult",
    "ThetaResult",
    "TopologyResult",
    "Trial",
    "UndefinedError",
    "W90ConnError",
    "compare",
    "compute_alpha",
    "compute_bands",
    "compute_connection",
    "compute_convergence",
    "compute_field_sweep",
    "compute_film",
    "compute_polarization",
    "compute_pump",
    "compute_response",
    "compute_sweep",
    "compute_symmetry",
    "compute_theta",
    "compute_topology",
    "describe",
    "eight_site_model",
    "export_tb",
    "from_pythtb",
    "from_tbmodels",
    "from_wannierberri",
    "fu_kane_mele",
    "load_model",
    "load_result",
    "plot_result",
    "ssh",
    "to_atoms",
    "to_wannierberri",
]
