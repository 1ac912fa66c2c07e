"""`lyapsr.fit`: trajectories fitted by shooting, with terms chosen from the data."""
