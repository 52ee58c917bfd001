"""Read the files of Wannier90 and of the programs around it. The names below are public.

Each takes a path, plain or compressed, and raises ``InputError`` with the place of any fault.
"""

from w90conn.formats.bloch import read_amn, read_eig, read_mmn, read_nnkp, read_spn
from w90conn.formats.centres import read_centres, read_wout
from w90conn.formats.gauge import read_chk, read_chk_fmt, read_u
from w90conn.formats.realspace import read_hr, read_r, read_tb, read_wsvec
from w90conn.formats.win import read_win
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
