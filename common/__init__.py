"""What the aggregator and the agents both need. A folder imports only from those below it in the import contract."""
