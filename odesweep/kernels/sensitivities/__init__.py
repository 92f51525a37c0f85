"""Derivatives of a solution by its inputs: the adjoint of RK4, and forward sensitivities."""
