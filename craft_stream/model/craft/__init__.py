"""The paper's estimator: profiles, SVD, change points, regimes, correspondence and weights."""
