"""The emulator: its runs, its levels, their fitting, and the chain of moments."""
