"""The extended Fourier amplitude sensitivity test."""
