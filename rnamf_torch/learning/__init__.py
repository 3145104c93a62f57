"""The campaign: budget, ask and tell, journal and executors."""
