"""Many runs of one fleet: compare strategies, or size a bid."""
