"""This package finds the Wannier centres, and checks them against the atoms and the hoppings.

One rule runs through it. Each file, and each known fault of a file, offers readings of the
centres. The atoms, the listed images and the lengths of the bonds rule readings out. If several
are left, they become rivals in one ``Fact``, or the run is refused. Start at ``check.py``.
"""
