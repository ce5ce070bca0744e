"""Proving what no solution can reach. An optimiser only proposes multipliers, which are checked here."""
