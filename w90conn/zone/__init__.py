"""Work over the whole Brillouin zone, on gaps, gauges, certificates and integrals."""
