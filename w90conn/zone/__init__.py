"""Work over the whole Brillouin zone: gaps, gauges, certificates and integrals."""
