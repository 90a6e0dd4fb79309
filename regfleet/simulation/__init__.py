"""Simulations: the aggregator and the agents in lock step, in one process or through a broker."""
