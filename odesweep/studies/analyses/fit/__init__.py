"""Fits a model to observations by least squares and a Kalman filter, beside two baselines that need no model."""
