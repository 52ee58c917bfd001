"""This package finds the Wannier centres, and checks them against the atoms and the hoppings.

One rule runs through it. Each file, and each known fault of a file, offers readings of the
centres. The atoms, the listed images and the lengths of the bonds rule readings out. If several
are left, they become rivals in one ``Fact``. If none is, the functions are put where their bonds
are shortest, and the ``Fact`` holds the dispute. Start at ``check.py``.
"""
