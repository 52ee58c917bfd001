"""From options and a run to a survey, a gauge and integrals."""
