"""Read Wannier90's files, with one module for each format. The names below are public.

Each takes a path, plain or compressed, and raises ``InputError`` with the place of any fault.
"""

from w90conn.formats.amn import read_amn
from w90conn.formats.centres import read_centres
from w90conn.formats.chk import read_chk, read_chk_fmt
from w90conn.formats.eig import read_eig
from w90conn.formats.hr import read_hr
from w90conn.formats.mmn import read_mmn
from w90conn.formats.nnkp import read_nnkp
from w90conn.formats.r import read_r
from w90conn.formats.spn import read_spn
from w90conn.formats.tb import read_tb
from w90conn.formats.umat import read_u
from w90conn.formats.win import read_win
from w90conn.formats.wout import read_wout
from w90conn.formats.wsvec import read_wsvec
from w90conn.formats.wt import read_wt_in

__all__ = [
    "read_amn",
    "read_centres",
    "read_chk",
    "read_chk_fmt",
    "read_eig",
    "read_hr",
    "read_mmn",
    "read_nnkp",
    "read_r",
    "read_spn",
    "read_tb",
    "read_u",
    "read_win",
    "read_wout",
    "read_wsvec",
    "read_wt_in",
]
