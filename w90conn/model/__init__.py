"""Represent the interpolated model: H(R), r(R), their images, and their Fourier sums."""
